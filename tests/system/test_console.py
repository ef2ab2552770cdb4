import socket
import subprocess
import sys

import psutil
import pytest

from appliance.errors import ApplianceError
from appliance.store.text_files import decode_text
from tests.support.server import COMMAND, OWN_CONSOLE, environment, press_ctrl_c, wait_until

TEXT = "Größe"


@pytest.mark.parametrize("encoding", ["cp850", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_piped_text(encoding):
    assert decode_text(f"{TEXT}\r\n".encode(encoding), "The input", "cp850") == f"{TEXT}\n"


@pytest.mark.parametrize(
    ("data", "legacy"),
    [(TEXT.encode("cp850"), None), (TEXT.encode("cp850"), "cp65001"), (b"\x89PNG\0", "cp850")],
)
def test_what_is_not_text_is_still_refused(data, legacy):
    with pytest.raises(ApplianceError, match="not UTF-8"):
        decode_text(data, "The input", legacy)


@pytest.mark.windows
@pytest.mark.wine
def test_ask_reads_the_consoles_code_page():
    code = (
        "import ctypes; from appliance.cli.using.ask import given_text;"
        "ctypes.windll.kernel32.SetConsoleOutputCP(866); print(ascii(given_text(())))"
    )
    piped = "Размер".encode("cp866")
    out = subprocess.check_output([sys.executable, "-c", code], input=piped, env=environment(), **OWN_CONSOLE)
    assert out.decode().strip() == ascii("Размер")


@pytest.mark.thorough
def test_a_reader_that_quits_early_is_no_error(home):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(
        [*COMMAND, "usage", "--json", "--home", home.root], env=environment(), **pipes
    ) as ours:
        ours.stdout.close()
        assert (ours.stderr.read(), ours.wait()) == (b"", 0)


@pytest.mark.thorough
def test_ctrl_c_ends_a_question_that_gets_no_answer(home):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        command = [
            *COMMAND,
            "ask",
            "Hi",
            "--home",
            home.root,
            "--url",
            f"127.0.0.1:{silent.getsockname()[1]}",
        ]
        options = {"stdin": subprocess.DEVNULL, "stderr": subprocess.PIPE, **OWN_CONSOLE}
        with (
            subprocess.Popen(command, env=environment(APPLIANCE_API_KEY="a"), **options) as asking,
            silent.accept()[0] as connection,
        ):
            assert connection.recv(4) == b"POST"
            press_ctrl_c(asking)
            assert asking.communicate(timeout=20)[1] == b""
    assert asking.returncode


_READ_AND_PRESS = """
import sys, time, win32console as console, win32file as file
console.FreeConsole()
console.AttachConsole(int(sys.argv[1]))
screen, keys = (
    console.PyConsoleScreenBufferType(file.CreateFile(name, 0x10000000, 3, None, file.OPEN_EXISTING, 0, None))
    for name in ("CONOUT$", "CONIN$")
)
while "any key" not in (text := screen.ReadConsoleOutputCharacter(1000, console.PyCOORDType(0, 0))):
    time.sleep(0.05)
open(sys.argv[2], "w").write(text)
key = console.PyINPUT_RECORDType(console.KEY_EVENT)
key.Char, key.KeyDown, key.RepeatCount = "x", True, 1
keys.WriteConsoleInput([key])
"""


@pytest.mark.windows
@pytest.mark.thorough
def test_an_error_waits_for_a_key_only_in_a_console_of_its_own(home, tmp_path):
    failing = [*COMMAND, "keys", "revoke", "nobody"]
    options = {"env": environment(APPLIANCE_HOME=str(home.root)), "timeout": 60, **OWN_CONSOLE}
    assert subprocess.run(["cmd", "/c", *failing], **options).returncode == 1
    assert subprocess.run([*COMMAND, "--version"], **options).returncode == 0
    with subprocess.Popen(failing, env=options["env"], **OWN_CONSOLE) as clicked:
        try:
            wait_until(lambda: psutil.Process(clicked.pid).cpu_times().user)
            reader = [sys.executable, "-c", _READ_AND_PRESS, str(clicked.pid), tmp_path / "screen"]
            subprocess.run(reader, check=True, timeout=60)
            assert clicked.wait(30) == 1
        finally:
            clicked.kill()
    assert "Error: There is no key named" in (tmp_path / "screen").read_text()
