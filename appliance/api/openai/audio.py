"""POST /v1/audio/transcriptions and /v1/audio/translations"""

import math
from dataclasses import asdict
from typing import Annotated, Any, Literal

from litestar.response.base import ASGIResponse
from msgspec import Meta, Struct, field

from appliance.api.http.body import read_form
from appliance.api.http.delivery import Outcome, sse
from appliance.api.http.routes import ApiRequest, action
from appliance.media.input.sources import blamed_on
from appliance.media.input.transcription.transcript import Dictation, Transcript


class TranscriptionRequest(Struct, kw_only=True):
    file: bytes
    model: str | None = None
    language: str = ""
    prompt: Annotated[str, Meta(max_length=10_000)] = ""
    temperature: Annotated[float, Meta(ge=0, le=1)] = 0
    response_format: Literal["json", "text", "srt", "vtt", "verbose_json"] = "json"
    timestamp_granularities: list[Literal["word", "segment"]] = field(default_factory=list)
    stream: bool = False


_SHAPES = {"form": TranscriptionRequest, "reply": dict[str, Any], "streams": True}


def _written(transcript: Transcript, body: TranscriptionRequest, task: str) -> Any:
    form, text = body.response_format, transcript.text
    whole = {"text": text, "usage": {"type": "duration", "seconds": math.ceil(transcript.duration)}}
    if body.stream:
        events = [
            {"type": "transcript.text.delta", "delta": segment["text"]} for segment in transcript.segments
        ]
        frames = b"".join(map(sse, [*events, {"type": "transcript.text.done", "text": text}]))
        return ASGIResponse(body=frames, media_type="text/event-stream")
    if form in ("json", "verbose_json"):
        return whole | ({} if form == "json" else {"task": task} | asdict(transcript))
    content = text + "\n" if form == "text" else transcript.subtitles(vtt=form == "vtt")
    return ASGIResponse(body=content, media_type="text/plain")


async def _hear(request: ApiRequest, *, translate: bool) -> ASGIResponse:
    services, body = request.services, await read_form(request, TranscriptionRequest)
    entry = await services.models.for_request(body.model, request.user, "transcription")
    words = "word" in body.timestamp_granularities
    asked = Dictation(body.language, body.prompt or None, body.temperature, words, translate)

    async def work() -> Any:
        with blamed_on("file"):
            transcript = await services.speech.transcribe(request.user, entry, body.file, asked)
        return _written(transcript, body, "translate" if translate else "transcribe")

    return Outcome(work)


@action("/v1/audio/transcriptions", guests=True, uploads=True, **_SHAPES)
async def create_transcription(request: ApiRequest) -> ASGIResponse:
    """What is said in a sound or video file."""
    return await _hear(request, translate=False)


@action("/v1/audio/translations", guests=True, uploads=True, **_SHAPES)
async def create_translation(request: ApiRequest) -> ASGIResponse:
    """What is said in a sound or video file, in English."""
    return await _hear(request, translate=True)
