"""How our processes behave when their terminal, their session or their parent ends."""

import contextlib
import locale
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

if sys.platform == "win32":
    from multiprocessing.connection import PipeConnection as _PipeEnd
else:
    from multiprocessing.connection import Connection as _PipeEnd

PipeEnd = _PipeEnd

# For Popen: out of reach of the terminal's Ctrl-C.
if sys.platform == "win32":
    OWN_PROCESS_GROUP: dict[str, Any] = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
else:
    OWN_PROCESS_GROUP: dict[str, Any] = {"process_group": 0}


def exit_with_parent() -> None:
    """A killed parent must not leave a child holding the port and the GPU."""

    def wait() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


def prepare_child() -> None:
    """For a process that runs native code, and which its parent will end."""
    exit_with_parent()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # a terminal tells us too; the parent decides
    if sys.platform == "win32":
        from appliance.system.windows import console

        console.leave()
        with contextlib.suppress(locale.Error):  # before Windows 10 1803
            locale.setlocale(locale.LC_CTYPE, ".UTF8")  # C and C++ now read file names as we send them
    else:
        signal.signal(signal.SIGHUP, signal.SIG_IGN)


def crash_without_dialog() -> None:
    """Windows would keep a crashed process until someone answers. Children inherit this."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.SetErrorMode(msvcrt.SEM_FAILCRITICALERRORS | msvcrt.SEM_NOGPFAULTERRORBOX)


@contextlib.contextmanager
def hearing_ctrl_c() -> Iterator[None]:
    """Around waiting for a socket, which Python's own handler does not interrupt on Windows."""
    with contextlib.ExitStack() as stack:
        if sys.platform == "win32":
            stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.SIG_DFL))
        yield


def ask_to_stop(pid: int) -> None:
    """On Windows, `terminate` would kill it. It may be only a launcher, so its children are told too."""
    import psutil

    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        if sys.platform == "win32":
            family = (process, *process.children(recursive=True))
            options = [word for member in family for word in ("/pid", str(member.pid))]
            subprocess.run(["taskkill", *options], stdin=subprocess.DEVNULL, capture_output=True, check=False)
        else:
            process.terminate()


def lower_priority(pid: int) -> None:
    """It then gets the time that our other processes leave. Only an administrator could undo this."""
    import psutil

    with contextlib.suppress(psutil.Error):  # it has ended
        process = psutil.Process(pid)
        if sys.platform == "win32":
            process.nice(psutil.BELOW_NORMAL_PRIORITY_CLASS)
        else:  # on Linux each thread has its own, and hands it to those that it starts
            for thread in [each.id for each in process.threads()] if sys.platform == "linux" else [pid]:
                with contextlib.suppress(ProcessLookupError):
                    os.setpriority(os.PRIO_PROCESS, thread, os.getpriority(os.PRIO_PROCESS, 0) + 10)


def cpu_seconds(pid: int) -> float:
    """Or 0, if it has ended."""
    import psutil

    with contextlib.suppress(psutil.Error):
        return float(sum(psutil.Process(pid).cpu_times()[:2]))
    return 0


def memory_bytes(pid: int) -> int:
    """Or 0, if it has ended."""
    import psutil

    with contextlib.suppress(psutil.Error):
        return int(psutil.Process(pid).memory_info().rss)
    return 0


def when_session_ends(stop: Callable[[], object], *, first: bool = False) -> None:
    """Call `stop`, which must lead to our exit, when the terminal closes or the user logs off.

    Windows ends processes one by one. With `first`, this one comes before our others.
    """
    if sys.platform == "win32":
        from appliance.system.windows import log_off

        log_off.listen(stop, first)
    elif signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        signal.signal(signal.SIGHUP, lambda *_: stop())
