"""Trained voices in a home folder, and ways to check what they say."""

import json
import re
from pathlib import Path

import tomlkit

from appliance.media.input.audio_video import read_sound
from appliance.media.speech.formats import RATE, wav_header
from tests.support import files


def make_home(home, settings="", **more_models):
    home.mkdir(exist_ok=True)
    config = json.loads(Path(f"{files.piper()}.json").read_bytes())
    config["inference"] |= {"noise_scale": 0, "noise_w": 0}  # or it would sound different each time
    (home / "piper.json").write_text(json.dumps(config))
    models = {
        "piper": {"backend": "piper", "path": str(files.piper()), "parts": {"config": "piper.json"}},
        "whisper": {"backend": "whisper", "path": str(files.whisper())},
    }
    (home / "models.toml").write_text(tomlkit.dumps({"models": models | more_models}))
    (home / "settings.toml").write_text(settings)
    return home


def kokoro():
    """Its table in models.toml."""
    return {"backend": "kokoro", "path": str(files.kokoro())}


def words(text):
    return " ".join(re.findall(r"\w+", text.lower()))


def heard(server, sound, language="en"):
    is_file = sound.startswith((b"RIFF", b"ID3", b"OggS", b"fLaC", b"\xff\xf1"))
    file = sound if is_file else wav_header(len(sound)) + sound
    return words(server.sdk.audio.transcriptions.create(model="whisper", file=file, language=language).text)


def seconds(sound):
    """Of a file."""
    return len(read_sound(sound, RATE, 600)) / RATE
