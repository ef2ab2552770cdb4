"""Answers one client's requests, one after another."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable
from contextlib import aclosing
from typing import Annotated, Literal

from msgspec import Meta, Struct
from wyoming.asr import Transcript
from wyoming.audio import AudioChunk, AudioStart, AudioStop
from wyoming.event import Event
from wyoming.ping import Pong
from wyoming.tts import SynthesizeStopped

from appliance.access.callers import Caller
from appliance.access.keys import canonical_address
from appliance.errors import Cancelled, InvalidRequest, TooLarge, Unauthenticated
from appliance.media.choice import ModelChoice
from appliance.media.input.transcription.transcript import Dictation
from appliance.media.speech.formats import RATE, in_pieces, wav_header
from appliance.media.speech.sentences import Sentences
from appliance.media.speech.speaker import checked_sentences, nothing_to_say, readable, require_length
from appliance.media.speech.voices import Voice
from appliance.service import speech
from appliance.service.monitor.activity import stoppable
from appliance.service.services import Services
from appliance.system.awake import staying_awake
from appliance.wyoming.description import describe
from appliance.wyoming.frames import Frames, fields

MAX_SOUND = 120  # seconds
UPLOAD_SECONDS = 300.0


class _Hearing(Struct):
    name: str | None = None
    language: str | None = None
    transcript_names: list[str] | None = None
    transcript_terms: list[str] | None = None

    def dictation(self) -> Dictation:
        # Whisper keeps the end of a long prompt, and names matter more.
        hints = ", ".join([*(self.transcript_terms or ()), *(self.transcript_names or ())])
        return Dictation(self.language, hints or None)


class _Sound(Struct):
    rate: Annotated[int, Meta(ge=8000, le=48000)]
    width: Literal[2, 3, 4]
    channels: Literal[1, 2]


class _VoiceName(Struct):
    name: str | None = None
    language: str | None = None
    speaker: str | None = None


class _Speaking(Struct):
    text: str = ""
    voice: _VoiceName | None = None
    text_format: Literal["text"] | None = None


class _Ping(Struct):
    text: str | None = None


async def _readable(voice: Voice, sentences: AsyncIterable[str]) -> AsyncGenerator[str]:
    """If there are none, the last comes all the same, to be refused with its cause."""
    last, has_spoken = "", False
    async for last in sentences:
        if readable(voice, [last]):
            has_spoken = True
            yield last
    if last and not has_spoken:
        yield last


class Connection:
    def __init__(self, services: Services, frames: Frames, address: str) -> None:
        self._services, self._frames = services, frames
        self._address = canonical_address(address)

    async def identify(self) -> Caller:
        """For each request anew, so that a revoked key stops at once."""
        if not (key := await asyncio.to_thread(self._services.keys.bound_to, self._address)):
            raise Unauthenticated(
                f"No key is bound to {self._address}. On the server, run "
                f"`appliance connect home-assistant --address {self._address}`."
            )
        return Caller(key.require_valid(), by_address=True)

    async def serve(self) -> None:
        answers = {
            **dict.fromkeys(["transcribe", "audio-start", "audio-chunk"], self._hear),
            "synthesize": self._speak_whole,
            "synthesize-start": self._speak_arriving,
        }
        services = self._services
        while True:
            event = await self._next(*answers)
            caller = await self.identify()
            if limit := caller.rate_limit(services.settings.rate_limit):
                (await asyncio.to_thread(services.limiter.spend, caller.key.id, limit)).require_granted()
            with (
                services.activity.serving(),
                services.activity.of_key(caller.key.id),
                staying_awake(),
                stoppable(),
            ):
                await answers[event.type](caller, event)
            services.activity.count(caller.key.name, 200)

    async def _next(self, *wanted: str) -> Event:
        """Questions are answered on the way, for free: Home Assistant polls. Other events are dropped."""
        while (event := await self._frames.read()).type not in wanted:
            if event.type == "describe":
                choice = ModelChoice(await self._services.models.catalogue(), await self.identify())
                await self._frames.write(await asyncio.to_thread(describe, choice))
            elif event.type == "ping":
                await self._frames.write(Pong(fields(event, _Ping).text))
            await asyncio.sleep(0)  # a full buffer is read without ever yielding
        return event

    async def _hear(self, caller: Caller, first: Event) -> None:
        services = self._services
        asked = fields(first, _Hearing) if first.type == "transcribe" else _Hearing()
        entry = await services.models.for_request(asked.name, caller, "transcription")
        services.reader.transcriber.warm(entry)  # while the user is still talking
        await services.speech.warm_defaults()
        try:
            async with asyncio.timeout(UPLOAD_SECONDS):
                sound = await self._receive_sound(first)
        except TimeoutError:
            raise Cancelled(f"The sound did not end within {UPLOAD_SECONDS:.0f} seconds.") from None
        if not sound:
            await self._frames.write(Transcript(""))
            return
        heard = await services.speech.transcribe(caller, entry, sound, asked.dictation())
        await self._frames.write(Transcript(heard.text, language=heard.language or None))

    async def _receive_sound(self, event: Event) -> bytes | None:
        """As a WAV file."""
        pcm, shape = bytearray(), None
        while event.type != "audio-stop":
            if event.type == "audio-chunk":
                stated = fields(event, _Sound)
                if stated != (shape := shape or stated):
                    raise InvalidRequest(
                        "Every audio-chunk must have the rate, width and channels of the first."
                    )
                pcm += event.payload or b""
                if len(pcm) > MAX_SOUND * shape.rate * shape.width * shape.channels:
                    raise TooLarge(f"The sound is longer than the limit of {MAX_SOUND} seconds.")
            event = await self._next("audio-chunk", "audio-stop")
        return wav_header(len(pcm), shape.rate, shape.width, shape.channels) + pcm if shape and pcm else None

    async def _voice(self, caller: Caller, asked: _Speaking) -> Voice:
        given = asked.voice or _VoiceName()
        name = f"{given.name}:{given.speaker}" if given.name and given.speaker else given.name
        return await self._services.speech.voice_for(caller, None, name, given.language)

    async def _speak_whole(self, caller: Caller, event: Event) -> None:
        asked = fields(event, _Speaking)
        voice = await self._voice(caller, asked)
        sentences = await asyncio.to_thread(checked_sentences, voice, asked.text, skips=True)
        await self._speak(caller, voice, speech.each(sentences))

    async def _speak_arriving(self, caller: Caller, event: Event) -> None:
        voice = await self._voice(caller, fields(event, _Speaking))
        self._services.speaker.warm(voice)
        await self._speak(caller, voice, _readable(voice, self._arriving_sentences()))
        await self._frames.write(SynthesizeStopped())

    async def _arriving_sentences(self) -> AsyncGenerator[str]:
        """The whole text comes again as `synthesize`, for older servers, and is dropped."""
        sentences, characters = Sentences(), 0
        while (event := await self._next("synthesize-chunk", "synthesize-stop")).type == "synthesize-chunk":
            text = fields(event, _Speaking).text
            require_length(characters := characters + len(text))
            for sentence in await asyncio.to_thread(sentences.add, text):
                yield sentence
        for sentence in await asyncio.to_thread(sentences.finish):
            yield sentence

    async def _speak(self, caller: Caller, voice: Voice, sentences: AsyncIterable[str]) -> None:
        has_begun = False
        async with aclosing(self._services.speech.speak(caller, voice, sentences)) as spoken:
            async for pcm in spoken:
                if not has_begun:
                    has_begun = True
                    await self._frames.write(AudioStart(RATE, 2, 1))
                for piece in in_pieces(pcm):
                    await self._frames.write(AudioChunk(RATE, 2, 1, piece))
        if not has_begun:
            raise nothing_to_say()
        await self._frames.write(AudioStop())
