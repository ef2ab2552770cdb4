"""One key's work holds up no other's. Each heavy job here is held at a gate, so nothing depends on timing."""

import asyncio
import base64
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace

import httpx2
import numpy as np
import pytest

from appliance.api.http.body_budget import Uploads
from appliance.engine.engine import Engine
from appliance.engine.job import Job, Sampling
from appliance.engine.llama.projector import PROJECTING
from appliance.media.input import pictures
from appliance.media.input.audio_video import read_sound
from appliance.media.input.documents import any_document
from appliance.media.input.transcription import transcriber, whisper
from appliance.media.input.transcription.transcript import Dictation, Transcript
from appliance.media.speech import speaker
from appliance.media.speech.formats import wav_header
from appliance.store.conversations import SavedConversation, SavedMessage
from appliance.system.lanes import working_for
from tests.support import files
from tests.support.inputs import samples
from tests.support.models.voices import words
from tests.support.server import wait_until
from tests.system.test_lanes import for_key

CHAT, HEARING = "/v1/chat/completions", "/v1/audio/transcriptions"
HELLO = [{"role": "user", "content": "Hello"}]


class Key:
    """A client whose requests go on in the background."""

    def __init__(self, server):
        self.name = f"key-{os.urandom(4).hex()}"
        headers = {"api-key": server.add_key(self.name)}
        self.id = server.services.keys.named(self.name).id
        self.http = httpx2.Client(
            base_url=server.http.base_url, headers=headers, timeout=100, trust_env=False
        )
        self.threads = ThreadPoolExecutor(64)

    def post(self, path, **options):
        return self.threads.submit(self.http.post, path, **options)


@pytest.fixture
def keys(talking):
    talking.will_say()
    both = Key(talking), Key(talking)
    yield both
    for key in both:
        key.threads.shutdown()
        key.http.close()


@contextmanager
def gated(monkeypatch, owner, name, holds=lambda *_: True):
    """Calls of this function wait until the block ends. Yields those that have come."""
    real, gate, held = getattr(owner, name), threading.Event(), []

    def waiting(*arguments):
        if holds(*arguments):
            held.append(arguments)
            gate.wait()
        return real(*arguments)

    monkeypatch.setattr(owner, name, waiting)
    try:
        yield held
    finally:
        gate.set()


def attaching(data):
    file = {"filename": "a.txt", "file_data": "data:text/plain;base64," + base64.b64encode(data).decode()}
    return {"messages": [{"role": "user", "content": [{"type": "file", "file": file}]}]}


def requests_of(server, key):
    return sum(row["key"] == key.name for row in server.http.get("/admin/status").json()["requests"])


def test_a_key_that_fills_its_threads_delays_no_key_check_health_or_chat(talking, keys, monkeypatch):
    heavy, light = keys
    with gated(monkeypatch, talking.services.responses, "get") as held:
        asked = [heavy.threads.submit(heavy.http.get, "/v1/responses/resp_1") for _ in range(50)]
        wait_until(lambda: len(held) == 6)
        assert light.http.get("/health").is_success
        assert heavy.http.get("/api/version").is_success
        assert light.http.post(CHAT, json={"messages": HELLO}).is_success
        assert len(held) == 6
    assert {answer.result().status_code for answer in asked} == {404}


def test_one_keys_documents_leave_a_decoder_for_anothers(talking, keys, monkeypatch):
    heavy, light = keys
    pool, gate, held = talking.services.reader._decoders, threading.Event(), []

    class Child:
        """Stands for a process, in which no gate could be reached."""

        pid, is_low, last_busy, cpu_at_pause, max_bytes = os.getpid(), True, 0, 0, None
        process = SimpleNamespace(is_alive=bool)

        def call(self, function, arguments, _progress):
            assert function is any_document.read_document
            if arguments[0].startswith(b"heavy"):
                held.append(self)
                gate.wait()
            return "result", function(*arguments)

        def end(self):
            pass

    monkeypatch.setattr(pool, "_take", Child)
    asked = [heavy.post(CHAT, json=attaching(b"heavy %d" % number)) for number in range(8)]
    try:
        wait_until(lambda: len(held) == 2 and requests_of(talking, heavy) == 8)
        assert light.http.post(CHAT, json=attaching(b"Ten bytes.")).is_success
        assert len(held) == 2
    finally:
        gate.set()
    assert all(answer.result().is_success for answer in asked)


def test_one_keys_photos_leave_a_thread_for_anothers(talking, monkeypatch):
    threads, photo = talking.services.reader._pictures, samples.png()
    with gated(monkeypatch, pictures, "open_picture", lambda _, side: side == 1024):
        heavy = [for_key("heavy", threads.submit, pictures.open_picture, photo, 1024) for _ in range(7)]
        assert for_key("light", threads.submit, pictures.open_picture, photo, 512).result(60)
        assert not any(job.done() for job in heavy)


@pytest.mark.anyio
async def test_choices_that_share_a_photo_take_turns_with_another_keys_photo():
    gate, order = threading.Event(), []

    def photo(name):
        segment = SimpleNamespace(is_encoded=False)
        segment.encode = lambda: order.append(name) or (gate.wait() and 1 / 0)  # the engine is never reached
        return Job(prompt=[-2], key=name, sampling=Sampling(max_tokens=1), segments={0: segment})

    def choice(key):
        return for_key(key, asyncio.ensure_future, anext(Engine.generate(None, photo(key))))

    tasks = [*(choice("many") for _ in range(32)), choice("one")]
    await asyncio.sleep(0)
    gate.set()
    await asyncio.gather(*tasks, return_exceptions=True)
    assert order[:3] == ["many", "one", "many"]
    assert await PROJECTING.call(len, order) == 33


def recording(times, pause_seconds):
    once = np.append(read_sound(samples.speech(), 16000, 60), np.zeros(pause_seconds * 16000))
    pcm = (np.tile(once, times) * 32767).astype(np.int16).tobytes()
    return wav_header(len(pcm), 16000) + pcm


def test_a_long_recording_holds_up_no_dictation(talking, keys, monkeypatch):
    heavy, light = keys
    background, gate, pieces = talking.services.reader.transcriber._background, threading.Event(), []

    async def held(_function, number, *_):
        pieces.append(number)
        await asyncio.to_thread(gate.wait)
        return whisper.Step.DONE, Transcript()

    monkeypatch.setattr(background, "run", held)
    asked = [heavy.post(HEARING, files={"file": recording(1, seconds)}) for seconds in (30, 30, 300)]
    try:
        wait_until(lambda: pieces and requests_of(talking, heavy) == 3, 100)
        heard = light.http.post(HEARING, files={"file": samples.speech()}).json()
        assert words(heard["text"]) == words(files.SENTENCE)
        assert len(pieces) == 1  # of a key's recordings, one at a time is begun
    finally:
        gate.set()
    assert all(answer.result().is_success for answer in asked)


@pytest.mark.thorough
@pytest.mark.anyio
async def test_recordings_take_turns_and_go_on_where_an_ended_process_left_them(talking, monkeypatch):
    ears, order = transcriber.Transcriber(talking.services.settings, bool), []
    entry = await talking.services.models.installed("whisper")
    monkeypatch.setattr(transcriber, "DICTATION_BYTES", 0)
    monkeypatch.setattr(whisper, "WINDOW_SECONDS", 6)

    async def run_here(function, *arguments, seconds):
        order.append(working_for.get())
        await asyncio.sleep(0)
        if len(order) == 8:
            whisper._begun.clear()  # as game mode would
        return function(*arguments)

    monkeypatch.setattr(ears._background._pool, "run", run_here)
    long, short = await asyncio.gather(
        *(
            for_key(key, asyncio.create_task, ears.transcribe(entry, recording(times, 2), Dictation("en")))
            for key, times in (("a", 4), ("b", 1))
        )
    )
    assert "".join(order).startswith("ababab")
    assert order[-1] == "a"
    assert [words(heard.text).count("kitchen") for heard in (long, short)] == [4, 1]
    assert long.duration == pytest.approx(4 * short.duration)
    assert [segment["id"] for segment in long.segments] == [*range(len(long.segments))]
    assert not whisper._begun


def test_a_long_text_is_spoken_on_in_the_background(talking, keys, monkeypatch):
    places = []

    async def say(_voice, _sentence, _speed, can_wait):
        places.append(can_wait)
        return bytes(480)

    monkeypatch.setattr(talking.services.speaker, "say", say)
    text = " ".join([files.SENTENCE] * 40)
    assert keys[0].http.post("/v1/audio/speech", json={"input": text, "response_format": "pcm"}).is_success
    first = speaker.LONG_CHARACTERS // len(files.SENTENCE) + 1
    assert places == [False] * first + [True] * (40 - first)


def test_one_keys_uploads_do_not_take_anothers_room():
    uploads, largest = Uploads(280), 280 << 20
    requests = [{} for _ in range(6)]

    def is_held(key, number, size):
        return not for_key(key, uploads.hold, requests[number], size)

    assert [is_held("heavy", number, largest) for number in range(3)] == [True, True, False]
    assert [is_held("light", 3, 10 << 20), is_held("third", 4, largest)] == [True, True]
    assert not is_held("third", 5, 10 << 20)


def test_a_search_holds_neither_the_database_nor_anothers_search(talking, keys, monkeypatch):
    heavy, light = keys
    store = talking.services.conversations
    for key in keys:
        store.save(key.id, "a", SavedConversation(messages=[SavedMessage("user", "A needle")]))
    with gated(monkeypatch, store, "get", lambda owner, _: owner == heavy.id) as held:
        typed = [
            heavy.threads.submit(heavy.http.get, f"/app/conversations?q={'needle'[:n]}") for n in range(1, 7)
        ]
        wait_until(lambda: held)
        assert [found["id"] for found in light.http.get("/app/conversations?q=needle").json()] == ["a"]
        assert light.http.put("/app/conversations/b", json={}).is_success
        assert len(held) == 1
    assert all(len(answer.result().json()) == 1 for answer in typed)


def test_only_the_owner_shortens_a_models_stay(talking, keys):
    (resident,) = talking.services.models.pool.residents.values()

    def stay(client, seconds):
        assert client.post("/api/chat", json={"messages": HELLO, "keep_alive": seconds}).is_success
        assert [*talking.services.models.pool.residents.values()] == [resident]
        return resident.kept_seconds

    assert [stay(keys[0].http, seconds) for seconds in (0, 1, 7200, 3600)] == [None, None, 7200, 7200]
    assert keys[0].http.post("/api/chat", json={"keep_alive": 0}).status_code == 403
    assert stay(talking.http, 1800) == 1800


def test_requests_that_come_together_cannot_overdraw_a_budget(talking, keys):
    (key, _), budget = keys, 1000
    talking.services.keys.set_budget(key.id, budget, None)
    talking.will_say(lambda _: "one two three four")
    body = {"messages": HELLO, "n": 128, "max_tokens": 3}
    answers = [answer.result() for answer in [key.post(CHAT, json=body) for _ in range(30)]]
    assert sorted(answer.status_code for answer in answers) == [200] * 2 + [402] * 28
    assert 2 * 128 * 3 < sum(a.json()["usage"]["total_tokens"] for a in answers if a.is_success) <= budget
    assert "lower n or max_tokens" in next(answer.text for answer in answers if not answer.is_success)


def test_requests_wait_for_what_others_have_reserved_and_do_not_use(talking, keys):
    key, _ = keys
    talking.services.keys.set_budget(key.id, 1000, None)
    asked = [key.post(CHAT, json={"messages": HELLO, "max_tokens": 2000}) for _ in range(5)]
    assert [answer.result().status_code for answer in asked] == [200] * 5


def test_a_request_begins_only_enough_choices_to_keep_the_slots_busy(talking, keys):
    begun = []
    talking.will_say(lambda _: begun.append(len(loaded.engine._unfinished)) or "")
    ((_, loaded),) = talking.services.models.pool.loaded()
    assert len(keys[0].http.post(CHAT, json={"messages": HELLO, "n": 128}).json()["choices"]) == 128
    assert max(begun) <= 2 * loaded.engine.slots + 1  # and one that reads ahead
