import subprocess
import sys

import pytest

from appliance.cli.managing.autostart import autostart
from appliance.errors import ApplianceError
from tests.system.conftest import FOREIGN


@pytest.fixture
def switch(capsys, tmp_path):
    def flip(state=None, home=tmp_path / f"{FOREIGN} 100% $HOME"):
        autostart(state, home=home)
        return "does not" not in capsys.readouterr().out

    return flip


@pytest.fixture
def units(tmp_path, monkeypatch):
    (tmp_path / "systemctl").touch(0o755)  # it is looked for, and never run
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr("platformdirs.user_config_path", lambda: tmp_path)
    return tmp_path / "systemd" / "user"


@pytest.mark.posix
def test_a_user_service(switch, units, tmp_path):
    assert [switch(), switch("on"), switch("on"), switch()] == [False, True, True, True]
    unit = (units / "default.target.wants" / "appliance.service").read_text("utf-8")
    home = f"{tmp_path}/{FOREIGN} 100%% $HOME"
    assert f'\nExecStart=:"{sys.executable}" "-m" "appliance" "serve" "--home" "{home}"\n' in unit
    assert [switch("off"), switch("off")] == [False, False]
    assert not list(units.rglob("appliance.service"))


@pytest.mark.posix
def test_the_owners_own_unit_is_left_alone(switch, units):
    units.mkdir(parents=True)
    (units / "appliance.service").write_text("[Unit]")
    for state in ("on", "off"):
        with pytest.raises(ApplianceError, match="is your own"):
            switch(state)
    assert (units / "appliance.service").read_text() == "[Unit]"


@pytest.mark.windows
def test_the_run_key(switch, tmp_path, monkeypatch):
    import winreg

    import win32api

    from appliance.system.windows import logon

    monkeypatch.setattr(logon, "KEY", key := rf"Software\Appliance test {tmp_path.name}")
    monkeypatch.setattr(sys, "executable", r"C:\My Games\appliance.exe")
    monkeypatch.setattr(sys, "frozen", True, raising=False)
    user = winreg.HKEY_CURRENT_USER
    try:
        assert [switch(), switch("on", tmp_path / FOREIGN)] == [False, True]
        line = winreg.QueryValueEx(winreg.OpenKey(user, rf"{key}\Run"), "Appliance")[0]
        wanted = ["--headless", sys.executable, "serve", "--home", tmp_path.resolve() / FOREIGN]
        assert line.endswith(f"\\conhost.exe {subprocess.list2cmdline(wanted)}")

        task_manager = winreg.CreateKey(user, rf"{key}\Explorer\StartupApproved\Run")
        winreg.SetValueEx(task_manager, "Appliance", 0, winreg.REG_BINARY, b"\3" + bytes(11))
        assert [switch(), switch("on"), switch("off"), switch("off")] == [False, True, False, False]

        monkeypatch.setattr(sys, "executable", "a" * 260)
        with pytest.raises(ApplianceError, match="shorter path"):
            switch("on")
    finally:
        win32api.RegDeleteTree(user, key)
