"""What our processes inherit, and how they end."""

import json
import signal
import subprocess
import sys

import openai
import psutil
import pytest

from appliance.bench.server_process import ServerProcess
from tests.support.server import COMMAND, OWN_CONSOLE, Server, environment, signal_family, wait_until
from tests.system.conftest import ENDLESS

pytestmark = pytest.mark.thorough


@pytest.mark.wine
def test_a_worker_gets_no_pipe_that_its_parent_waits_on(home, launcher, tmp_path):
    """Windows would hang the worker. Neither Linux nor Wine does, so this looks at the handles."""
    command = launcher(f"""
        import json, os, pathlib, stat
        def pipes():
            return [number for number in (0, 1, 2) if stat.S_ISFIFO(os.fstat(number).st_mode)]
        if __name__ == "__mp_main__":
            from appliance.server import worker
            at_start, create = pipes(), worker.with_front_ends
            def create_app(*arguments):
                pathlib.Path({str(tmp_path / "pipes")!r}).write_text(json.dumps([at_start, pipes()]))
                return create(*arguments)
            worker.with_front_ends = create_app
    """)
    command += ["serve", "--for-parent", "private", "--home", home.root]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command, env=environment(), **pipes, **OWN_CONSOLE) as server:
        assert server.stdout.readline().startswith(b"http://127.0.0.1:")
        assert server.communicate(timeout=30) == (b"", b"")
    at_start, later = json.loads((tmp_path / "pipes").read_text())
    assert (0 in at_start, later, server.returncode) == (False, [], 0)


def hang_up(server):
    signal_family(server.process, signal.SIGHUP)


def close_console(server, pid=None):
    """As Windows does: it starts a thread in the newest process, and waits before it tells the next."""
    import ctypes

    import win32api
    import win32con
    import win32event
    import win32process

    routine = ctypes.cast(ctypes.windll.kernel32.CtrlRoutine, ctypes.c_void_p).value
    process = win32api.OpenProcess(win32con.PROCESS_ALL_ACCESS, False, pid or server.worker().pid)
    thread, _ = win32process.CreateRemoteThread(process, None, 0, routine, win32con.CTRL_CLOSE_EVENT, 0)
    assert win32event.WaitForSingleObject(thread, 20_000) == win32event.WAIT_OBJECT_0


def close_supervisors_console(server):
    close_console(server, server.process.pid)


def window_of(pid):
    import win32gui
    import win32process

    window = 0
    while window := win32gui.FindWindowEx(0, window, "Appliance", None):
        if win32process.GetWindowThreadProcessId(window)[1] == pid:
            return window
    pytest.fail("The process has no window.")


def log_off(server):
    import win32con
    import win32gui

    window = window_of(server.worker().pid)
    assert win32gui.SendMessage(window, win32con.WM_QUERYENDSESSION, 0, 0)
    win32gui.SendMessage(window, win32con.WM_ENDSESSION, True, 0)


def taskkill(server):
    subprocess.run(["taskkill", "/pid", str(server.worker().pid)], check=True, capture_output=True)


@pytest.mark.parametrize(
    "end",
    [
        pytest.param(hang_up, marks=pytest.mark.posix),
        *(
            pytest.param(end, marks=pytest.mark.windows)
            for end in (close_console, close_supervisors_console, log_off, taskkill)
        ),
    ],
)
def test_the_end_of_a_session_tells_open_streams(home, end):
    with Server(home.root, "--ctx", 2048) as server:
        with pytest.raises(openai.APIError, match="shutting down"):
            for index, _ in enumerate(server.sdk.chat.completions.create(**ENDLESS)):
                if index == 2:
                    end(server)
        assert server.process.wait(20) == 0
    assert server.last_words == ""
    assert not home.server_address.exists()


@pytest.mark.posix
def test_under_nohup_a_hang_up_changes_nothing(home):
    with Server(home.root, command=["nohup", *COMMAND]) as server:
        worker = server.worker()
        hang_up(server)
        assert server.chat(max_tokens=8, ignore_eos=True, sogni_tools=False)
        assert worker.status() != psutil.STATUS_ZOMBIE


def test_the_benchmark_stops_its_server_gently(home):
    with ServerProcess([*COMMAND, "serve", "--home", str(home.root), "--ctx", "256"]):
        assert home.server_address.exists()
    assert not home.server_address.exists()


def test_tracebacks_reach_the_crash_log_from_a_console(home, tmp_path):
    (script := tmp_path / "fail.py").write_text(
        "import asyncio, sys\n"
        "from appliance.server.logs import start_logging\n"
        "from appliance.media.process_pool import ProcessPool\n"
        "from appliance.store.home import Home\n"
        "if __name__ == '__main__':\n"
        "    start_logging(Home.open(sys.argv[1]))\n"
        "    asyncio.run(ProcessPool('a').run(print, 'From a child: \\u674e'))\n"
        "    asyncio.run(ProcessPool('b').run(divmod, 1, 0))\n"
    )
    done = subprocess.run([sys.executable, script, home.root], env=environment(), timeout=60, **OWN_CONSOLE)
    log = home.log.with_name("crashes.log").read_text("utf-8")
    assert done.returncode == 1
    for words in ("From a child: 李", "ZeroDivisionError", "WorkerFailed: The job failed"):
        assert words in log


def test_a_lost_gpu_ends_its_streams_and_gets_a_new_worker(home, launcher, tmp_path):
    """There is no GPU here, so the model only claims one, and the loss is the line that ggml would log."""
    command = launcher(f"""
        if __name__ == "__mp_main__":
            import dataclasses, pathlib, threading, time
            from appliance.server import worker  # before the class that it annotates with is replaced
            from appliance.engine.loading import loaded
            from appliance.engine.llama.runtime import on_log
            build = loaded.LoadedModel
            def claim_a_gpu(entry, placement, *rest):
                return build(entry, dataclasses.replace(placement, layers={{"Vulkan0": 1}}), *rest)
            loaded.LoadedModel = claim_a_gpu
            def lose():
                while not (sign := pathlib.Path({str(tmp_path / "lose")!r})).exists():
                    time.sleep(0.05)
                sign.unlink()
                on_log(4, b"ggml_vulkan: device lost on Vulkan0", None)
            threading.Thread(target=lose, daemon=True).start()
    """)
    with Server(home.root, "--ctx", 2048, command=command) as server:
        worker = server.worker()
        with pytest.raises(openai.APIError, match="GPU was lost"):
            for index, _ in enumerate(server.sdk.chat.completions.create(**ENDLESS)):
                if index == 2:
                    (tmp_path / "lose").touch()
        wait_until(lambda: not worker.is_running())
        assert server.chat(max_tokens=1, sogni_tools=False)
        wait_until(lambda: '"requests": 2' in server.command("usage", "--json"))
