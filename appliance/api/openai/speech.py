"""POST /v1/audio/speech, and the lists of voices."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Annotated, Any, Literal

from litestar import get
from litestar.response.base import ASGIResponse
from msgspec import Meta, Struct

from appliance.api.http.body import read_body
from appliance.api.http.delivery import Reply, Writer, sse
from appliance.api.http.errors import error_body
from appliance.api.http.routes import GUESTS, ApiRequest, action
from appliance.media.speech.formats import BYTES_A_SECOND, MEDIA_TYPES, Encoder, Format, in_pieces
from appliance.media.speech.speaker import checked_sentences
from appliance.service import speech
from appliance.service.problems import Problem

TOKENS_A_SECOND = 20  # about what OpenAI counts


class VoiceId(Struct):
    id: str


def voice_name(given: str | VoiceId | None) -> str | None:
    return given.id if isinstance(given, VoiceId) else given


class SpeechRequest(Struct, kw_only=True):
    input: str
    model: str | None = None
    voice: str | VoiceId | None = None
    language: str | None = None
    response_format: Format = "mp3"
    speed: Annotated[float, Meta(ge=0.25, le=4)] = 1
    stream_format: Literal["audio", "sse"] = "audio"


class _SoundWriter(Writer[bytes]):
    def __init__(self, form: Format) -> None:
        self.media_type = MEDIA_TYPES[form].encode()

    def keep_alive(self) -> bytes:
        return b""

    def frames(self, event: bytes) -> bytes:
        return event

    def last_frames(self, problem: Problem | None) -> bytes:
        if problem:  # sound has no place for an error, and a clean end would pass for the whole
            raise ConnectionAbortedError(problem.message)
        return b""


class _EventWriter(Writer[bytes]):
    def __init__(self, characters: int) -> None:
        self._characters = characters
        self.seconds = 0.0

    def frames(self, event: bytes) -> bytes:
        return b"".join(sse({"type": "speech.audio.delta", "audio": piece}) for piece in in_pieces(event))

    def last_frames(self, problem: Problem | None) -> bytes:
        if problem:
            return sse({"type": "error"} | error_body(problem))
        read, made = self._characters, round(self.seconds * TOKENS_A_SECOND)
        usage = {"input_tokens": read, "output_tokens": made, "total_tokens": read + made}
        return sse({"type": "speech.audio.done", "usage": usage})


@action("/v1/audio/speech", guests=True, body=SpeechRequest, reply=None, streams="audio/*")
async def create_speech(request: ApiRequest) -> ASGIResponse:
    """A text read aloud, sent a sentence at a time: as sound, or as server-sent events."""
    services, body = request.services, await read_body(request, SpeechRequest)
    voice = await services.speech.voice_for(request.user, body.model, voice_name(body.voice), body.language)
    sentences = await asyncio.to_thread(checked_sentences, voice, body.input, "input")
    events = _EventWriter(len(body.input))

    async def pieces() -> AsyncGenerator[bytes]:
        encoder = await asyncio.to_thread(Encoder, body.response_format)
        spoken = services.speech.speak(request.user, voice, speech.each(sentences), body.speed)
        async with aclosing(spoken):
            async for pcm in spoken:
                events.seconds += len(pcm) / BYTES_A_SECOND
                yield await asyncio.to_thread(encoder.add, pcm)
        yield await asyncio.to_thread(encoder.finish)

    writer = events if body.stream_format == "sse" else _SoundWriter(body.response_format)
    return Reply(pieces(), writer, stream=True)


@get("/v1/audio/voices", opt={GUESTS: True})
async def list_voices(request: ApiRequest) -> dict[str, Any]:
    """The voices that this key may use, the default first."""
    return {
        "voices": [
            {"id": voice.id, "name": voice.id, "language": voice.language, "model": voice.entry.id}
            for voice in await request.services.speech.list_voices(request.user)
        ]
    }


@get("/v1/audio/models", opt={GUESTS: True})
async def list_speech_models(request: ApiRequest) -> dict[str, Any]:
    """The models that speak, as Open WebUI asks for them."""
    entries = {v.entry.id: v.entry for v in await request.services.speech.list_voices(request.user)}
    return {"models": [{"id": name, "name": entry.config.name or name} for name, entry in entries.items()]}
