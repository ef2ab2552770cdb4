"""The heaviest input of each kind that the default limits allow, and a process that keeps sending it."""

import io
import json
import multiprocessing
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import httpx2
import numpy as np
from PIL import Image

from appliance.api.page import markdown
from appliance.media.input.audio_video import MAX_SECONDS, read_sound
from appliance.media.input.contents import MAX_PAGES
from appliance.media.input.documents.web_pages import MAX_TAGS
from appliance.media.speech import speaker
from appliance.media.speech.formats import wav_header
from appliance.service.vectors import MAX_TEXTS
from appliance.system.processes import prepare_child
from benchmarks.setup import support_module

CHAT, HEARING = "/v1/chat/completions", "/v1/audio/transcriptions"
SENTENCE = "The quick brown fox jumps over the lazy dog, and then it goes home. "
_BOUNDARY = "a-boundary-that-no-sound-holds"


@dataclass(frozen=True)
class Load:
    path: str
    at_once: int
    body: bytes | None = None  # None is a GET
    media_type: str = "application/json"


def _json(path: str, at_once: int, **body: Any) -> Load:
    return Load(path, at_once, json.dumps(body).encode())


def chat_body(text: str, *attached: bytes, **options: Any) -> dict[str, Any]:
    uri = support_module("inputs.samples").uri
    parts = [{"type": "file", "file": {"filename": "a", "file_data": uri(data)}} for data in attached]
    content = [*parts, {"type": "text", "text": text}]
    return {"messages": [{"role": "user", "content": content}], "max_tokens": 8, "ignore_eos": True} | options


def _recordings() -> Load:
    rate = 12_000  # at which the longest is also nearly the largest
    once = (read_sound(support_module("inputs.samples").speech(), rate, 60) * 32767).astype(np.int16)
    pcm = np.resize(once, MAX_SECONDS * rate).tobytes()
    head = f'--{_BOUNDARY}\r\ncontent-disposition: form-data; name="file"; filename="a.wav"\r\n\r\n'
    parts = head.encode(), wav_header(len(pcm), rate), pcm, f"\r\n--{_BOUNDARY}--\r\n".encode()
    return Load(HEARING, 3, b"".join(parts), f"multipart/form-data; boundary={_BOUNDARY}")


def _attachments() -> Load:
    silence = bytes(200 << 20)  # in base64, nearly the largest body
    return _json(CHAT, 2, **chat_body("What is said?", wav_header(len(silence), 48_000) + silence))


def _tables() -> Load:
    page = b"<html><table>" + (b"<tr>" + b"<td>1" * 10) * (MAX_TAGS // 11 - 1)
    return _json(CHAT, 4, **chat_body("Add these up.", page))


def _pdfs() -> Load:
    pdf = support_module("inputs.samples").pdf(*[SENTENCE * 50] * MAX_PAGES)
    return _json(CHAT, 4, **chat_body("Sum this up.", pdf))


def _photos() -> Load:
    Image.new("RGB", (10_000, 10_000), "teal").save(photo := io.BytesIO(), "PNG", compress_level=1)
    # What follows a picture's end makes each a file of its own, which must be decoded anew.
    photos = [photo.getvalue() + bytes([number]) for number in range(7)]
    return _json(CHAT, 7, **chat_body("What are these?", *photos, n=32))


def _videos() -> Load:
    samples = support_module("inputs.samples")
    frames = [np.full((4320, 7680, 3), 128, np.uint8)] * 2
    clip = samples.sound(np.zeros(16_000, np.float32), container="mp4", codec="aac", pictures=frames)
    return _json(CHAT, 4, **chat_body("What happens?", *(clip + bytes(8 * n) for n in range(64))))


def _repeated(characters: int) -> str:
    return SENTENCE * (characters // len(SENTENCE))


LOADS: dict[str, Callable[[], Load]] = {
    "recordings": _recordings,
    "attachments": _attachments,
    "tables": _tables,
    "pdfs": _pdfs,
    "photos": _photos,
    "videos": _videos,
    "speech": lambda: _json("/v1/audio/speech", 4, input=_repeated(speaker.MAX_CHARACTERS)),
    "search": lambda: Load("/app/conversations?q=quick+absent", 16),
    "markdown": lambda: _json("/app/markdown", 8, texts=["- *a* `b`\n" * (markdown.MAX_CHARACTERS // 10)]),
    "embeddings": lambda: _json("/v1/embeddings", 4, model="vectors", input=[SENTENCE * 12] * MAX_TEXTS),
    "choices": lambda: _json(CHAT, 30, **chat_body("Tell a story.", n=128, max_tokens=1000)),
}


def _send(url: str, key: str, load: Load, body: Path, started: Any, answers: Any) -> None:
    prepare_child()
    content = body.read_bytes() or None
    headers = {"api-key": key, "content-type": load.media_type}
    client = httpx2.Client(base_url=url, headers=headers, timeout=None, trust_env=False)

    def again_and_again() -> None:
        while True:
            try:
                status = client.request("POST" if content else "GET", load.path, content=content).status_code
            except httpx2.TransportError:
                status = 0
            answers.put(status)
            if status in (0, 503):  # as Retry-After asks
                threading.Event().wait(10)

    for _ in range(load.at_once):
        threading.Thread(target=again_and_again).start()
    started.set()
    threading.Event().wait()


@contextmanager
def sending(url: str, key: str, load: Load, folder: Path) -> Iterator[list[int]]:
    """Hangs up when the block ends. The list then holds the status of each answer that came."""
    context, statuses = multiprocessing.get_context("spawn"), list[int]()
    started, answers = context.Event(), context.SimpleQueue()
    (body := folder / "body").write_bytes(load.body or b"")
    process = context.Process(target=_send, args=(url, key, replace(load, body=None), body, started, answers))
    process.start()
    try:
        if not started.wait(120):
            raise RuntimeError("The heavy client did not start.")
        yield statuses
    finally:
        while not answers.empty():
            statuses.append(answers.get())
        process.kill()
        process.join()
