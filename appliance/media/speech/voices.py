"""The installed voices, and which of them a request means."""

import contextlib
import functools
import json
from dataclasses import dataclass
from pathlib import Path

import regex

from appliance.errors import ApplianceError, InvalidRequest, Unavailable
from appliance.media.choice import ModelChoice
from appliance.models.entry import ModelEntry

# By the first letter of a voice's name. Its Japanese and Chinese need other phonemizers than espeak-ng.
KOKORO_LANGUAGES = {"a": "en-US", "b": "en-GB", "e": "es", "f": "fr", "h": "hi", "i": "it", "p": "pt-BR"}
_KOKORO_DEFAULT = "af_heart"
# OpenAI's voices. Where a model lacks the counterpart, the name means its default.
ALIASES = {
    "alloy": None, "ash": "am_michael", "ballad": "bm_george", "cedar": "am_fenrir", "coral": "af_bella",
    "echo": "am_echo", "fable": "bm_fable", "marin": "af_aoede", "nova": "af_nova", "onyx": "am_onyx",
    "sage": "af_sarah", "shimmer": "af_sky", "verse": "am_puck", "default": None,
}  # fmt: skip
# Every voice reads Latin letters too.
_SCRIPTS = {
    "Arabic": "ar fa ur", "Armenian": "hy", "Bengali": "bn", "Cyrillic": "be bg kk mk ru sr uk",
    "Devanagari": "hi mr ne", "Georgian": "ka", "Greek": "el", "Gujarati": "gu", "Han": "ja zh",
    "Hangul": "ko", "Hebrew": "he", "Hiragana": "ja", "Kannada": "kn", "Katakana": "ja", "Malayalam": "ml",
    "Tamil": "ta", "Telugu": "te", "Thai": "th",
}  # fmt: skip


@dataclass(frozen=True)
class Voice:
    id: str
    entry: ModelEntry
    language: str  # such as en-US
    file: Path  # Kokoro's styles, or Piper's configuration
    speaker: int | None = None

    @property
    def family(self) -> str:
        return self.language.partition("-")[0]

    def foreign_letters(self, sentence: str) -> str:
        """Those of scripts that it lacks, if they are most of the sentence. It spells out a few."""
        scripts = [name for name, languages in _SCRIPTS.items() if self.family in languages.split()]
        known = "".join(rf"\p{{{name}}}" for name in ("Latin", "Common", *scripts))
        foreign = regex.findall(rf"(?![{known}])\p{{L}}", sentence)
        return "".join(foreign) if 2 * len(foreign) > sum(map(str.isalnum, sentence)) else ""


def kokoro_folder(entry: ModelEntry) -> Path:
    return entry.path.parents[entry.path.parent.name == "onnx"]


def _kokoro_voices(entry: ModelEntry) -> list[Voice]:
    files = {name: path for name, path in entry.parts.items() if path.suffix == ".bin"}
    files = files or {path.stem: path for path in sorted(kokoro_folder(entry).glob("voices/*.bin"))}
    return [
        Voice(name, entry, KOKORO_LANGUAGES[name[0]], path)
        for name, path in files.items()
        if name[:1] in KOKORO_LANGUAGES
    ]


@functools.lru_cache(64)
def _piper_facts(path: Path, _changed: int) -> tuple[str, dict[str, int]]:
    config = json.loads(path.read_bytes())
    language = config.get("language", {}).get("code") or config["espeak"]["voice"]
    return language.replace("_", "-"), dict(config.get("speaker_id_map") or {})


def _piper_voices(entry: ModelEntry) -> list[Voice]:
    path = entry.parts.get("config") or entry.path.with_name(f"{entry.path.name}.json")
    try:
        language, speakers = _piper_facts(path, path.stat().st_mtime_ns)
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise Unavailable(
            f"{entry.id} needs its configuration in {path}, which is missing or damaged."
        ) from error
    named = [Voice(f"{entry.id}:{name}", entry, language, path, number) for name, number in speakers.items()]
    return named if len(named) > 1 else [Voice(entry.id, entry, language, path)]


def voices_of(entry: ModelEntry) -> list[Voice]:
    """Its default first."""
    voices = _kokoro_voices(entry) if entry.config.backend == "kokoro" else _piper_voices(entry)
    if not voices:
        raise Unavailable(f"{entry.id} has no voices. They belong in {kokoro_folder(entry) / 'voices'}.")
    default = entry.config.options.get("voice")
    if default and all(voice.id != default for voice in voices):
        raise Unavailable(f"{entry.id} has no voice {default!r}, which models.toml makes its default.")
    return sorted(voices, key=lambda voice: voice.id != (default or _KOKORO_DEFAULT))


def all_voices(choice: ModelChoice) -> list[Voice]:
    voices = []
    for entry in choice.able("speech"):
        with contextlib.suppress(ApplianceError):  # asking for that model says what is wrong with it
            voices += voices_of(entry)
    return voices


def choose_voice(
    choice: ModelChoice, model: str | None = None, name: str | None = None, language: str | None = None
) -> Voice:
    """A voice's own name decides, whichever model has it. Then the language, then an alias."""
    own = voices_of(choice.for_task("speech", model))
    voices, name = [*own, *all_voices(choice)], (name or "default").lower()
    if named := next((voice for voice in voices if voice.id.lower() == name), None):
        return named
    if name not in ALIASES:
        some = ", ".join(voice.id for voice in own[:3])
        problem = f"There is no voice {name!r:.60}. GET /v1/audio/voices lists them, such as {some}."
        raise InvalidRequest(problem, param="voice")
    if language:
        tag = language.replace("_", "-").lower()
        own = [voice for voice in voices if voice.language.lower() == tag]
        own = own or [voice for voice in voices if voice.family == tag.partition("-")[0]]
        if not own:
            spoken = ", ".join(sorted({voice.language for voice in voices}))
            raise InvalidRequest(f"No voice here speaks {language!r:.20}, only {spoken}.", param="language")
    return next((voice for voice in own if voice.id == ALIASES[name]), own[0])
