"""Transcribes, so that no recording holds up a dictation."""

import asyncio
import itertools
from collections.abc import Callable
from pathlib import Path

from appliance.media.input.transcription.transcript import Dictation, Transcript
from appliance.media.warm_process import WarmProcess
from appliance.models.entry import ModelEntry
from appliance.store.settings import Settings
from appliance.system.lanes import Lane

DICTATION_BYTES = 8 << 20  # handing over a larger file would itself keep the others waiting
RECORDINGS_AT_ONCE = 8  # the process holds a copy of each


class Transcriber:
    """A dictation goes to a process that stays warm. Longer recordings share a second one, piece by piece."""

    def __init__(self, settings: Settings, in_game_mode: Callable[[], bool]) -> None:
        self.process = WarmProcess("transcription", settings)
        self._background = WarmProcess("transcription", settings, background=True)
        self._recordings = Lane("transcription", RECORDINGS_AT_ONCE, most=settings.max_queue + 1)
        self._in_game_mode = in_game_mode
        self._numbers = itertools.count()
        self._begun: set[int] = set()

    async def transcribe(self, entry: ModelEntry, source: bytes | Path, asked: Dictation) -> Transcript:
        from appliance.media.input.transcription import whisper

        size = len(source) if isinstance(source, bytes) else source.stat().st_size
        if size <= DICTATION_BYTES and (
            heard := await self.process.run(whisper.dictate, entry, source, asked, self._in_game_mode())
        ):
            return heard
        async with self._recordings.turn():
            self._begun.add(number := next(self._numbers))
            try:
                return await self._in_pieces(number, entry, source, asked)
            finally:
                self._begun.remove(number)

    async def _in_pieces(
        self, number: int, entry: ModelEntry, source: bytes | Path, asked: Dictation
    ) -> Transcript:
        from appliance.media.input.transcription import whisper

        heard, step = Transcript(), whisper.Step.UNKNOWN
        while step is not whisper.Step.DONE:
            recording = None
            if step is whisper.Step.UNKNOWN:  # it is new, or the process is
                recording = whisper.Recording(entry, source, asked, heard, self._in_game_mode())
            step, so_far = await self._background.run(whisper.go_on, number, recording, self._begun.copy())
            heard = so_far or heard
        return heard

    def warm(self, entry: ModelEntry) -> None:
        from appliance.media.input.transcription import whisper

        self.process.warm(whisper.load, entry, self._in_game_mode())

    async def rest(self) -> None:
        await asyncio.gather(self.process.rest(), self._background.rest())

    async def close(self) -> None:
        await asyncio.gather(self.process.close(), self._background.close())
