"""Plays sound on this machine."""

import functools
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from appliance.errors import ApplianceError
from appliance.system.commands import find_command, users_environment

_PLAYERS = {
    "afplay": [],
    "paplay": [],
    "pw-play": [],
    "aplay": ["-q"],
    "ffplay": ["-nodisp", "-autoexit", "-loglevel", "error"],
}
_ADVICE = "--output writes a file instead."


def _play_with(command: list[str], wav: bytes) -> None:
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "speech.wav")).write_bytes(wav)
        done = subprocess.run(
            [*command, file], stdin=subprocess.DEVNULL, capture_output=True, env=users_environment()
        )
    if done.returncode:
        cause = " ".join(done.stderr.decode(errors="replace").split())[-200:].rstrip(".")
        raise ApplianceError(f"{command[0]} could not play the sound: {cause}. {_ADVICE}")


def find_player() -> Callable[[bytes], None]:
    """It takes a WAV file's bytes, and returns when they have been heard."""
    if sys.platform == "win32":
        import winsound

        def play(wav: bytes) -> None:
            try:
                winsound.PlaySound(wav, winsound.SND_MEMORY | winsound.SND_NODEFAULT)
            except RuntimeError as error:
                raise ApplianceError(f"Windows has no device to play the sound on. {_ADVICE}") from error

        return play
    for name, options in _PLAYERS.items():
        if find_command(name):
            return functools.partial(_play_with, [name, *options])
    raise ApplianceError(f"To play sound, install one of {', '.join(_PLAYERS)}. {_ADVICE}")
