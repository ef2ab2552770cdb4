"""Speaks one sentence with Kokoro or Piper. This runs in a child process."""

import functools
import json
import textwrap
from pathlib import Path
from typing import Any

import av
import numpy as np

from appliance.errors import Unavailable
from appliance.media.input.audio_video import Samples
from appliance.media.onnx_sessions import open_session
from appliance.media.speech.english.spoken import as_spoken
from appliance.media.speech.formats import RATE
from appliance.media.speech.phonemes import kokoro_phonemes
from appliance.media.speech.voices import Voice, kokoro_folder

_STYLE_SHAPE = (510, 1, 256)  # a style for each number of phonemes that Kokoro takes
_NATURAL_SPEEDS = 0.5, 1.5  # beyond these a voice slurs, so the sound is stretched instead
_SENTENCE_PAUSE, _CLAUSE_PAUSE, _MARGIN = 0.3, 0.1, 0.05  # seconds
_QUIET = 0.01  # of the peak


@functools.lru_cache(3)
def _session(path: Path, threads: int | None, cpu_only: bool, _changed: int) -> Any:
    return open_session(path, threads, cpu_only=cpu_only)


def _kokoro(voice: Voice, session: Any, text: str, speed: float) -> tuple[list[Samples], int]:
    tokenizer = voice.entry.parts.get("tokenizer") or kokoro_folder(voice.entry) / "tokenizer.json"
    try:
        vocabulary = json.loads(tokenizer.read_bytes())["model"]["vocab"]
        styles = np.fromfile(voice.file, np.float32).reshape(_STYLE_SHAPE)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise Unavailable(f"{tokenizer} or {voice.file} is missing or damaged: {error}") from error
    phonemes = "".join(symbol for symbol in kokoro_phonemes(text, voice.language) if symbol in vocabulary)
    sounds = []
    for piece in textwrap.wrap(phonemes, len(styles)):  # digits can make a short sentence long
        tokens = np.array([[0, *map(vocabulary.get, piece), 0]], np.int64)
        inputs = {
            "input_ids": tokens,
            "style": styles[len(piece) - 1],
            "speed": np.array([speed], np.float32),
        }
        sounds.append(session.run(None, inputs)[0].ravel())
    return sounds, RATE


@functools.lru_cache(3)
def _piper_voice(session: Any, config: Path) -> Any:
    from piper import PiperConfig, PiperVoice

    settings = PiperConfig.from_dict(json.loads(config.read_bytes()))
    if settings.phoneme_type not in ("espeak", "text"):  # some of the others download models of their own
        raise Unavailable(
            f"{config.stem} needs Piper's {settings.phoneme_type.value} phonemizer, which we lack."
        )
    return PiperVoice(session, settings)


def _piper(voice: Voice, session: Any, text: str, speed: float) -> tuple[list[Samples], int]:
    from piper import SynthesisConfig

    piper = _piper_voice(session, voice.file)
    settings = SynthesisConfig(voice.speaker, piper.config.length_scale / speed, volume=0.8)
    return [chunk.audio_float_array for chunk in piper.synthesize(text, settings)], piper.config.sample_rate


def _trimmed(sound: Samples, rate: int) -> Samples:
    loud = np.flatnonzero(np.abs(sound) >= _QUIET * np.abs(sound).max())
    margin = int(_MARGIN * rate)
    return sound[max(loud[0] - margin, 0) : loud[-1] + margin]


def _converted(sound: Samples, rate: int, tempo: float) -> bytes:
    graph = av.filter.Graph()
    graph.link_nodes(
        graph.add_abuffer(sample_rate=rate, format="flt", layout="mono"),
        *([graph.add("atempo", str(tempo))] if tempo != 1 else []),
        graph.add("aformat", f"sample_fmts=s16:sample_rates={RATE}"),
        graph.add("abuffersink"),
    ).configure()
    frame = av.AudioFrame.from_ndarray(sound[None], "flt", "mono")
    frame.sample_rate = rate
    graph.push(frame)
    graph.push(None)
    pieces = []
    while True:
        try:
            pieces.append(graph.pull().to_ndarray().tobytes())
        except av.EOFError:
            return b"".join(pieces)


def synthesize(voice: Voice, sentence: str, speed: float, cpu_only: bool) -> bytes:
    """PCM, with the pause that follows the sentence."""
    entry = voice.entry
    session = _session(entry.path, entry.config.threads, cpu_only, entry.path.stat().st_mtime_ns)
    text = as_spoken(sentence) if voice.family == "en" else sentence
    text += "." if text[-1].isalnum() else ""  # or a heading would trail off
    natural = float(np.clip(speed, *_NATURAL_SPEEDS))
    try:
        sounds, rate = (_kokoro if entry.config.backend == "kokoro" else _piper)(
            voice, session, text, natural
        )
    except ImportError as error:
        raise Unavailable('Speaking needs the `speech` extra: pip install ".[speech]".') from error
    pause = _CLAUSE_PAUSE if text[-1] in ",;" else _SENTENCE_PAUSE
    silence = np.zeros(int(pause * rate / natural), np.float32)
    sound = np.concatenate([*(_trimmed(sound, rate) for sound in sounds), silence])
    return _converted(sound, rate, speed / natural)
