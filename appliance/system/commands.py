"""Finds and runs a command that the user has installed."""

import os
import re
import shutil
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from appliance.errors import ApplianceError

_BATCH_FILES = (".cmd", ".bat")
# How the batch files of npm, pnpm and Yarn name what they run, relative to their own folder.
_SHIM_TARGET = re.compile(r'"%(?:dp0%|~dp0)\\?([^"%]+)" +%\*')
_CMD_SYNTAX = re.compile(r'["%!^&|<>()\r\n]')


def find_command(name: str) -> Path | None:
    if sys.platform != "win32":
        return Path(found) if (found := shutil.which(name)) else None
    # `which` would look in the current folder first, which may be anyone's repository.
    folders = [Path(folder.strip('"')) for folder in os.get_exec_path()]
    paths = (folder / f"{name}{end}" for folder in folders for end in (".exe", *_BATCH_FILES))
    return next((path for path in paths if path.is_absolute() and os.path.isfile(path)), None)  # noqa: PTH113


def command_line(path: Path, arguments: Sequence[str]) -> list[str]:
    """cmd.exe would read a batch file's arguments as commands, so what a shim stands for is run directly."""
    if path.suffix.lower() not in _BATCH_FILES:
        return [str(path), *arguments]
    if match := _SHIM_TARGET.search(text := path.read_text("utf-8", "replace")):
        target, beside = path.parent / match[1].replace("\\", "/"), path.with_name("node.exe")
        if target.suffix.lower() == ".exe":
            return [str(target), *arguments]
        if "node.exe" in text and (node := beside if beside.exists() else find_command("node")):
            return [str(node), str(target), *arguments]
    for argument in arguments:
        if found := _CMD_SYNTAX.search(argument):
            raise ApplianceError(
                f"{path} is a batch file, and would take {found[0]!r} in an argument as its own."
            )
    return [str(path), *arguments]


def users_environment() -> dict[str, str]:
    """Without what the executable's loader has added for itself."""
    variables = {name: value for name, value in os.environ.items() if not name.startswith("_PYI_")}
    if getattr(sys, "frozen", False) and sys.platform == "linux":
        variables.pop("LD_LIBRARY_PATH", None)
        if original := variables.pop("LD_LIBRARY_PATH_ORIG", None):
            variables["LD_LIBRARY_PATH"] = original
    return variables


def run_in_foreground(command: Sequence[str], variables: Mapping[str, str]) -> int:
    """Returns its exit status, as a shell gives it. Ctrl-C is for it to handle: the terminal tells it too."""
    previous = signal.signal(signal.SIGINT, lambda *_: None)  # SIG_IGN would be inherited
    try:
        with subprocess.Popen(command, env=variables) as process:
            terminate = signal.signal(signal.SIGTERM, lambda *_: process.terminate())
            status = process.wait()
            signal.signal(signal.SIGTERM, terminate)
    finally:
        signal.signal(signal.SIGINT, previous)
    return status if status >= 0 else 128 - status
