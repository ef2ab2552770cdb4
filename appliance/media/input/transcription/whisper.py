"""Transcribes with faster-whisper. This runs in a child process."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import Any

import numpy as np

from appliance.errors import InvalidRequest, Unavailable
from appliance.media.input.audio_video import Samples, stream_sound
from appliance.media.input.transcription.languages import language_code
from appliance.media.input.transcription.transcript import Dictation, Transcript
from appliance.models.entry import ModelEntry

RATE = 16000
DICTATION_SECONDS = 30  # what Whisper hears in one pass
WINDOW_SECONDS = 600  # what is in memory at once
_KEPT_FIELDS = ("seek", "text", "tokens", "temperature", "avg_logprob", "compression_ratio", "no_speech_prob")


@functools.lru_cache(1)
def _model(folder: Path, threads: int, device: str, _versions: object = None) -> Any:
    try:
        import faster_whisper
    except ImportError:
        raise Unavailable("Transcription needs the `speech` extra: pip install faster-whisper.") from None
    if not (folder / "tokenizer.json").is_file():  # the library would download one
        raise Unavailable(f"The Whisper model in {folder} has no tokenizer.json.")
    try:
        return faster_whisper.WhisperModel(str(folder), device, compute_type="auto", cpu_threads=threads)
    except (RuntimeError, ValueError) as error:
        raise Unavailable(f"Cannot load the Whisper model in {folder}: {error}") from error


def windows(pieces: Iterator[Samples], size: int) -> Iterator[Samples]:
    """About `size` samples each, cut at the quietest tenth of a second near the end."""
    held: list[Samples] = []
    count, step = 0, RATE // 10
    for piece in pieces:
        held.append(piece)
        if (count := count + len(piece)) >= size:
            sound = np.concatenate(held)
            tail = min(100, size // step // 2)
            loudness = np.abs(sound[-tail * step :]).reshape(tail, step).sum(axis=1)
            cut = count - (tail - int(loudness.argmin())) * step + step // 2
            yield sound[:cut]
            held, count = [sound[cut:]], count - cut
    if count:
        yield np.concatenate(held)


def _model_of(entry: ModelEntry, cpu_only: bool) -> Any:
    device = "cpu" if cpu_only else str(entry.config.options.get("device", "cpu"))
    return _model(entry.path.parent, entry.config.threads or 0, device, tuple(entry.versions()))


def load(entry: ModelEntry, cpu_only: bool) -> None:
    """Silence loads the voice detector too, and never reaches the model."""
    _model_of(entry, cpu_only).transcribe(np.zeros(RATE, np.float32), language="en", vad_filter=True)


@dataclass(frozen=True)
class Recording:
    entry: ModelEntry
    source: bytes | Path
    asked: Dictation
    heard: Transcript  # so far, in whole windows
    cpu_only: bool


class Step(Enum):
    UNKNOWN = auto()  # this process has not been given the recording
    MORE = auto()
    DONE = auto()


_begun: dict[int, tuple[Transcript, Iterator[bool]]] = {}


def dictate(entry: ModelEntry, source: bytes | Path, asked: Dictation, cpu_only: bool) -> Transcript | None:
    """None if it is too long for a dictation."""
    pieces, count = [], 0
    for piece in stream_sound(source, RATE):
        pieces.append(piece)
        if (count := count + len(piece)) > DICTATION_SECONDS * RATE:
            return None
    recording = Recording(entry, source, asked, Transcript(), cpu_only)
    for _ in _hear(recording, [np.concatenate(pieces)]):
        pass
    return recording.heard


def go_on(number: int, recording: Recording | None, wanted: set[int]) -> tuple[Step, Transcript | None]:
    """One more piece. After each window comes the transcript, from which another process could go on."""
    for abandoned in _begun.keys() - wanted:
        del _begun[abandoned]
    if recording:
        _begun[number] = recording.heard, _hear(recording, _unheard(recording))
    if number not in _begun:
        return Step.UNKNOWN, None
    heard, steps = _begun[number]
    if (ends_window := next(steps, None)) is None:
        del _begun[number]
        return Step.DONE, heard
    return Step.MORE, heard if ends_window else None


def _unheard(recording: Recording) -> Iterator[Samples]:
    passed = 0
    for sound in windows(stream_sound(recording.source, RATE), WINDOW_SECONDS * RATE):
        if (passed := passed + len(sound)) > round(recording.heard.duration * RATE):
            yield sound


def _hear(recording: Recording, sounds: Iterable[Samples]) -> Iterator[bool]:
    """Adds to what is heard. It pauses after each segment, and with True after each window."""
    entry, asked, transcript, cpu_only = recording.entry, recording.asked, recording.heard, recording.cpu_only
    transcript.language = transcript.language or language_code(asked.language)
    for sound in sounds:
        model = _model_of(entry, cpu_only)
        if transcript.language and transcript.language not in model.supported_languages:
            problem = f"{entry.id} does not know the language {asked.language!r:.20}. Use a code such as en."
            raise InvalidRequest(problem, param="language")
        segments, info = model.transcribe(
            sound,
            language=transcript.language or None,
            task="translate" if asked.translate else "transcribe",
            initial_prompt=asked.prompt,
            word_timestamps=asked.words,
            vad_filter=True,  # or it invents words in silence
            **({"temperature": asked.temperature} if asked.temperature else {}),
        )
        for segment in segments:
            transcript.language = info.language
            fields = {name: getattr(segment, name) for name in _KEPT_FIELDS}
            transcript.segments.append(
                {"id": len(transcript.segments), **_span(segment, transcript), **fields}
            )
            transcript.words += [
                {"word": w.word.strip(), **_span(w, transcript)} for w in segment.words or ()
            ]
            yield False
        transcript.duration += len(sound) / RATE
        yield True


def _span(timed: Any, earlier: Transcript) -> dict[str, float]:
    return {edge: round(float(getattr(timed, edge)) + earlier.duration, 2) for edge in ("start", "end")}
