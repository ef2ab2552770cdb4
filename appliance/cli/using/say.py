"""appliance say"""

import base64
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from appliance.cli.options import HomeOption, ModelOption, UrlOption
from appliance.cli.using.ask import given_text
from appliance.errors import ApplianceError
from appliance.store.home import Home

_PAUSE = bytes(960)  # 20 ms


def say(
    *text: str,
    voice: str | None = None,
    language: str | None = None,
    model: ModelOption = None,
    speed: float = 1,
    output: Path | None = None,
    url: UrlOption = None,
    home: HomeOption = None,
) -> None:
    """Read a text aloud. Piped input is put before it.

    Uses the running server, or starts one for this text.

    Parameters
    ----------
    text
        What to say.
    voice
        A voice instead of the default, such as bf_emma.
    language
        The text's language, such as fr, which chooses a voice.
    speed
        From 0.25 to 4.
    output
        A file to write instead: .wav, .mp3, .opus, .aac, .flac or .pcm.
    """
    from appliance.media.speech.formats import MEDIA_TYPES, encode
    from appliance.system.playback import find_player

    if not (words := given_text(text)).strip():
        raise ApplianceError('There is nothing to say. Try: appliance say "Dinner is ready."')
    body = {"input": words, "voice": voice, "language": language, "model": model, "speed": speed}
    sentences = _sentences(Home.open(home), url, body)
    if not output:
        play = find_player()
        for pcm in sentences:
            play(encode(pcm, "wav"))
        return
    if not (form := next((form for form in MEDIA_TYPES if output.suffix.lower() == f".{form}"), None)):
        raise ApplianceError(f"The name of the file must end in one of .{', .'.join(MEDIA_TYPES)}.")
    if not output.parent.is_dir():
        raise ApplianceError(f"There is no folder {output.parent}.")
    output.write_bytes(encode(b"".join(sentences), form))


def _sentences(home: Home, url: str | None, body: dict[str, Any]) -> Iterator[bytes]:
    """The PCM of each, whole, since there is a gap between two that are played."""
    import httpx2

    from appliance.cli.connection import connect, find_server, raise_for_error
    from appliance.models.starter import STARTER_ID

    body |= {"response_format": "pcm", "stream_format": "sse"}
    with (
        # Every server loads a chat model, so let that be the smallest.
        find_server(home, url, start="private", model=STARTER_ID) as server,
        connect(server) as client,
        client.stream("POST", "/v1/audio/speech", json=body) as response,
    ):
        raise_for_error(response)
        held = b""
        for message in httpx2.EventSource(response):
            event = json.loads(message.data)
            if "error" in event:
                raise ApplianceError(event["error"]["message"])
            held += base64.b64decode(event.get("audio", ""))
            if any(held) and (held.endswith(_PAUSE) or "usage" in event):
                yield held
                held = b""
