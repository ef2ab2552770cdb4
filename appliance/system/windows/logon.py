"""Starting at log-on, through the user's own Run key, which needs no administrator."""

import contextlib
import os
import subprocess
import sys
import winreg
from pathlib import Path

from appliance.errors import ApplianceError

assert sys.platform == "win32"

KEY = r"Software\Microsoft\Windows\CurrentVersion"
_RUN, _APPROVED = "Run", r"Explorer\StartupApproved\Run"  # the second is Task Manager's switch
_NAME = "Appliance"
_MAX_COMMAND = 260


def _read(subkey: str) -> object:
    with (
        contextlib.suppress(FileNotFoundError),
        winreg.OpenKey(winreg.HKEY_CURRENT_USER, rf"{KEY}\{subkey}") as key,
    ):
        return winreg.QueryValueEx(key, _NAME)[0]
    return None


def is_on() -> bool:
    approval = _read(_APPROVED)
    return bool(_read(_RUN)) and not (isinstance(approval, bytes) and approval and approval[0] & 1)


def turn_off() -> None:
    for subkey in (_RUN, _APPROVED):
        with (
            contextlib.suppress(FileNotFoundError),
            winreg.OpenKey(winreg.HKEY_CURRENT_USER, rf"{KEY}\{subkey}", access=winreg.KEY_SET_VALUE) as key,
        ):
            winreg.DeleteValue(key, _NAME)


def turn_on(command: list[str]) -> None:
    host = Path(os.environ["SYSTEMROOT"], "System32", "conhost.exe")  # it gives a console with no window
    line = subprocess.list2cmdline([str(host), "--headless", *command])
    if len(line) > _MAX_COMMAND:
        raise ApplianceError(
            f"Windows starts no command of over {_MAX_COMMAND} characters at log-on. Move Appliance or "
            "its home folder to a shorter path."
        )
    turn_off()
    with winreg.CreateKey(winreg.HKEY_CURRENT_USER, rf"{KEY}\{_RUN}") as key:
        winreg.SetValueEx(key, _NAME, 0, winreg.REG_SZ, line)
