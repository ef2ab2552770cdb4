"""What the server says that it can do."""

from typing import Any

from wyoming.info import AsrModel, AsrProgram, Attribution, Info, TtsProgram, TtsVoice

from appliance import __version__
from appliance.media.choice import ModelChoice
from appliance.media.input.transcription.languages import NAMES, OTHER_CODES
from appliance.media.speech.voices import all_voices
from appliance.models.entry import ModelEntry


def _about(name: str, description: str, maker: str) -> dict[str, Any]:
    facts = {"attribution": Attribution(maker, ""), "installed": True, "version": __version__}
    return {"name": name, "description": description} | facts


def _listener(entry: ModelEntry) -> AsrModel:
    languages = ["en"] if entry.path.parent.name.endswith(".en") else [*NAMES, *OTHER_CODES]
    about = _about(entry.id, entry.config.name or entry.id, entry.config.owned_by)
    return AsrModel(**about, languages=languages)


def describe(choice: ModelChoice) -> Info:
    listeners = [_listener(entry) for entry in choice.able("transcription")]
    voices = [
        # Home Assistant sorts them by description, and suggests the first.
        TtsVoice(
            **_about(voice.id, voice.id if index else f"(default) {voice.id}", voice.entry.config.owned_by),
            languages=[voice.language],
        )
        for index, voice in enumerate(all_voices(choice))
    ]
    program = _about("Appliance", "A private AI server", "Appliance")
    return Info(
        asr=[AsrProgram(**program, models=listeners)] if listeners else [],
        tts=[TtsProgram(**program, voices=voices, supports_synthesize_streaming=True)] if voices else [],
    )
