"""Speech in and out, for any front end."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable, Iterable
from contextlib import aclosing, suppress
from dataclasses import dataclass

from appliance.access.callers import Caller
from appliance.chat.events import Event, Finished, Text
from appliance.errors import ApplianceError
from appliance.media.choice import ModelChoice
from appliance.media.input.transcription.transcriber import Transcriber
from appliance.media.input.transcription.transcript import Dictation, Transcript
from appliance.media.speech.formats import Encoder, Format
from appliance.media.speech.sentences import Sentences
from appliance.media.speech.speaker import Speaker, readable
from appliance.media.speech.voices import Voice, all_voices, choose_voice, voices_of
from appliance.models.entry import ModelEntry
from appliance.service.admission import Admission
from appliance.service.models.model_service import ModelService


async def each(sentences: Iterable[str]) -> AsyncGenerator[str]:
    for sentence in sentences:
        yield sentence


@dataclass(frozen=True)
class Speech:
    models: ModelService
    admission: Admission
    speaker: Speaker
    transcriber: Transcriber

    async def list_voices(self, caller: Caller) -> list[Voice]:
        catalogue = await self.models.catalogue()
        return await asyncio.to_thread(all_voices, ModelChoice(catalogue, caller))

    async def voice_for(
        self, caller: Caller, model: str | None, name: str | None, language: str | None
    ) -> Voice:
        return await self.models.look_up(
            lambda catalogue: choose_voice(ModelChoice(catalogue, caller), model, name, language)
        )

    async def warm_defaults(self) -> None:
        """Begin to load the default models for hearing and speaking, unless their processes are running."""
        catalogue = await self.models.catalogue()
        for entry in (await asyncio.to_thread(catalogue.able, "transcription"))[:1]:
            self.transcriber.warm(entry)
        with suppress(ApplianceError):  # a request will say what is wrong
            for entry in (await asyncio.to_thread(catalogue.able, "speech"))[:1]:
                self.speaker.warm((await asyncio.to_thread(voices_of, entry))[0])

    async def speak(
        self, caller: Caller, voice: Voice, sentences: AsyncIterable[str], speed: float = 1
    ) -> AsyncGenerator[bytes]:
        """The PCM of each sentence."""
        with self.admission.metered(caller, voice.entry.id, tokens=False):
            say = self.speaker.reading(voice, speed)
            async for sentence in sentences:
                yield await say(sentence)

    async def read_aloud(
        self, caller: Caller, voice: Voice, form: Format, events: AsyncGenerator[Event]
    ) -> AsyncGenerator[Event | bytes]:
        """A reply of one choice, with the sound of each sentence after its text."""
        sentences, encoder = Sentences(), await asyncio.to_thread(Encoder, form)
        has_text, say = False, self.speaker.reading(voice)

        async def sound_of(sentence: str) -> bytes:
            return await asyncio.to_thread(encoder.add, await say(sentence))

        async with aclosing(events):
            yield await anext(events)
            self.speaker.warm(voice)
            with self.admission.metered(caller, voice.entry.id, tokens=False):
                async for event in events:
                    if isinstance(event, Finished) and has_text:
                        for sentence in readable(voice, sentences.finish()):
                            yield await sound_of(sentence)
                        if rest := await asyncio.to_thread(encoder.finish):
                            yield rest
                    yield event
                    if isinstance(event, Text):
                        has_text = True
                        for sentence in readable(voice, sentences.add(event.text)):
                            yield await sound_of(sentence)

    async def transcribe(
        self, caller: Caller, entry: ModelEntry, sound: bytes, asked: Dictation
    ) -> Transcript:
        with self.admission.metered(caller, entry.id, tokens=False):
            return await self.transcriber.transcribe(entry, sound, asked)
