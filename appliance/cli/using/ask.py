"""appliance ask"""

import base64
import glob
import itertools
import json
import os
import stat
import sys
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from appliance.cli.options import Flag, HomeOption, ModelOption, UrlOption
from appliance.cli.printing import harmless
from appliance.errors import ApplianceError
from appliance.store.home import Home
from appliance.store.text_files import decode_text
from appliance.system.streams import console_code_page


def ask(
    *question: str,
    file: Annotated[tuple[Path, ...], Parameter(negative=(), consume_multiple=False)] = (),
    model: ModelOption = None,
    system: str | None = None,
    max_tokens: int | None = None,
    think: Flag = False,
    url: UrlOption = None,
    home: HomeOption = None,
) -> None:
    """Answer one question. Files and piped input are put before it.

    Uses the running server, or starts one for this question.

    Parameters
    ----------
    question
        What to ask.
    file
        A document, picture, sound or video to ask about. May be repeated, or a pattern such as docs/*.
    system
        A system prompt.
    max_tokens
        The longest answer.
    think
        Let the model think first. Its thinking goes to standard error.
    """
    import httpx2

    from appliance.cli.connection import connect, find_server, raise_for_error

    file, question = sorted_out(file, question)
    files = [(_spelled(path.name), _read(path)) for path in file]
    piped = _piped()
    if (piped_text := _as_text(piped)) is None:
        files.append(("piped input", piped))
    if not ((text := _joined(piped_text, question)).strip() or files):
        raise ApplianceError('There is nothing to ask. Try: appliance ask "Why is the sky blue?"')
    messages = [{"role": "system", "content": system}] if system else []
    parts = [
        {"type": "file", "file": {"filename": name, "file_data": base64.b64encode(data).decode()}}
        for name, data in files
    ]
    content = [*parts, {"type": "text", "text": text}] if parts else text
    body = {
        "messages": [*messages, {"role": "user", "content": content}],
        "max_tokens": max_tokens,
        "chat_template_kwargs": {"enable_thinking": think},
        "sogni_tools": False,  # piped text is not the owner speaking, and must not set tools off
        "stream": True,
    }
    with (
        find_server(Home.open(home), url, start="private", model=model) as server,
        connect(server) as client,
        # It may be a file's path, which the API does not take.
        client.stream(
            "POST", "/v1/chat/completions", json=body | {"model": None if server.is_ours else model}
        ) as response,
    ):
        try:
            raise_for_error(response)
        except ApplianceError as error:
            raise ApplianceError(
                _with_names(str(error), len(messages), [name for name, _ in files])
            ) from error
        for event in httpx2.EventSource(response):
            if event.data != "[DONE]":
                _show(json.loads(event.data))
    print()


def sorted_out(files: tuple[Path, ...], words: tuple[str, ...]) -> tuple[tuple[Path, ...], tuple[str, ...]]:
    """The files and the question. Of `--file docs/*`, a shell gives only the first name to --file."""
    names = [word for word in words if files and os.path.lexists(word)]
    question = tuple(itertools.filterfalse({*names}.__contains__, words))
    if names and len(question) > 1:
        raise ApplianceError(
            f"Is {names[0]} a file to read, or a word of the question? Put the question in quotes."
        )
    paths = []
    for path in files:  # Windows leaves patterns to the program
        matches = [] if os.path.lexists(path) else sorted(glob.glob(str(path)))  # noqa: PTH207
        paths += [*map(Path, matches)] or [path]
    return (*paths, *map(Path, names)), question


def given_text(words: tuple[str, ...]) -> str:
    """Piped input, and then the words."""
    return _joined(_decoded(_piped()), words)


def _joined(piped: str | None, words: tuple[str, ...]) -> str:
    return "\n\n".join(filter(None, [piped, _spelled(" ".join(words))]))


def _spelled(argument: str) -> str:
    return os.fsencode(argument).decode(errors="replace")


def _piped() -> bytes:
    # Not merely "no terminal": some launchers leave a socket there that never closes.
    mode = os.fstat(0).st_mode if sys.stdin else 0
    return sys.stdin.buffer.read() if stat.S_ISFIFO(mode) or stat.S_ISREG(mode) else b""


def _decoded(data: bytes) -> str:

    return decode_text(data, "The piped input", console_code_page()).rstrip()


def _as_text(data: bytes) -> str | None:
    """None for what only the server can read."""
    from appliance.media.input import signatures

    if signatures.is_pdf(data) or signatures.may_be_office_file(data) or signatures.picture_type(data):
        return None
    if signatures.is_mail(data):
        return None
    try:
        text = _decoded(data)
    except ApplianceError:
        return None
    return None if "\0" in text and signatures.may_be_recording(data) else text


def _read(path: Path) -> bytes:
    if path.is_dir():
        raise ApplianceError(f"{path} is a folder. Name its files, as in {path / '*.pdf'}.")
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ApplianceError(f"Cannot read {path}: {error.strerror}.") from error
    if not data:
        raise ApplianceError(f"{path} is empty.")
    return data


def _with_names(problem: str, message: int, names: list[str]) -> str:
    """The server knows a file only by its place in the request."""
    for index, name in enumerate(names):
        problem = problem.replace(f"messages[{message}].content[{index}]", name)
    return problem


def _show(chunk: dict[str, Any]) -> None:
    if "error" in chunk:
        raise ApplianceError(chunk["error"]["message"])
    for warning in chunk.get("input_warnings", ()):
        print(harmless(f"[{warning['message']}]"), file=sys.stderr)
    choice = chunk["choices"][0]
    for field, stream in (("reasoning_content", sys.stderr), ("content", sys.stdout)):
        if text := choice["delta"].get(field):
            print(harmless(text), end="", file=stream, flush=True)
    if choice["finish_reason"] == "length":
        print("\n[Cut off at the token limit.]", end="", file=sys.stderr)
