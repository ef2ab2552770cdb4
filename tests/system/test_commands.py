import os
import sys

import pytest

from appliance.errors import ApplianceError
from appliance.system.commands import command_line, find_command, users_environment

# The last lines of what npm writes on Windows, for a script and for an executable.
SCRIPT_SHIM = r"""IF EXIST "%dp0%\node.exe" (SET "_prog=%dp0%\node.exe") ELSE (SET "_prog=node")
endLocal & goto #_undefined_# 2>NUL || title %COMSPEC% & "%_prog%"  "%dp0%\node_modules\a\cli.js" %*"""
PROGRAM_SHIM = r'"%dp0%\node_modules\a\a.exe"   %*'


def test_what_a_shim_stands_for_is_run_directly(tmp_path):
    shim, node, words = tmp_path / "a.cmd", tmp_path / "node.exe", ['say "a & b" %PATH%']
    node.touch()
    shim.write_text(SCRIPT_SHIM)
    assert command_line(shim, words) == [str(node), str(tmp_path / "node_modules/a/cli.js"), *words]
    shim.write_text(PROGRAM_SHIM)
    assert command_line(shim, words) == [str(tmp_path / "node_modules/a/a.exe"), *words]


def test_another_batch_file_gets_only_plain_words(tmp_path):
    (batch := tmp_path / "a.bat").write_text("python a.py %*")
    assert command_line(batch, ["two words"]) == [str(batch), "two words"]
    with pytest.raises(ApplianceError, match="would take '&'"):
        command_line(batch, ["a & b"])


def test_on_windows_the_current_folder_is_not_searched(tmp_path, monkeypatch):
    (tmp_path / "npm").mkdir()
    for name in ("codex.exe", "npm/codex", "npm/codex.cmd"):
        (tmp_path / name).touch()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", os.pathsep.join([".", "", f'"{tmp_path / "npm"}"']))
    monkeypatch.setattr(sys, "platform", "win32")
    assert find_command("codex") == tmp_path / "npm/codex.cmd"
    assert find_command("claude") is None


def test_the_executables_libraries_are_not_passed_on(monkeypatch):
    monkeypatch.setattr(sys, "frozen", True, raising=False)
    monkeypatch.setattr(sys, "platform", "linux")
    ours = {"LD_LIBRARY_PATH": "/bundle:/theirs", "LD_LIBRARY_PATH_ORIG": "/theirs", "_PYI_ARCHIVE_FILE": "a"}
    monkeypatch.setattr(os, "environ", ours | {"HOME": "/home"})
    assert users_environment() == {"LD_LIBRARY_PATH": "/theirs", "HOME": "/home"}
