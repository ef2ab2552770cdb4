"""Hears that the console is closing, or that the user is logging off."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable

assert sys.platform == "win32"

import pywintypes
import win32api
import win32con
import win32gui
import win32process

WINDOW_CLASS = "Appliance"
_ENDINGS = (win32con.CTRL_CLOSE_EVENT, win32con.CTRL_LOGOFF_EVENT, win32con.CTRL_SHUTDOWN_EVENT)
_FIRST_LEVEL = 0x3FF  # the highest that a program may have
_MAX_SECONDS = 20


def listen(stop: Callable[[], object], first: bool) -> None:
    def stop_and_wait() -> None:
        stop()
        time.sleep(_MAX_SECONDS)  # Windows kills us as soon as a handler returns

    def on_console_event(event: int) -> bool:
        if event in _ENDINGS:
            stop_and_wait()
        return False  # Ctrl-C goes on to Python

    def on_window_message(_window: int, message: int, is_ending: int, _reason: int) -> int:
        if message == win32con.WM_CLOSE:  # from `taskkill` without /f
            stop()
        elif is_ending:
            stop_and_wait()
        return 0

    if first:
        win32process.SetProcessShutdownParameters(_FIRST_LEVEL, 0)
    win32api.SetConsoleCtrlHandler(on_console_event, True)
    threading.Thread(target=_run_window, args=(on_window_message,), name="session", daemon=True).start()


def _run_window(handler: Callable[[int, int, int, int], int]) -> None:
    """A process that has loaded user32.dll, as Python has, hears of a log-off only through a window."""
    kind = win32gui.WNDCLASS()
    kind.lpszClassName = WINDOW_CLASS
    kind.lpfnWndProc = {win32con.WM_ENDSESSION: handler, win32con.WM_CLOSE: handler}
    with contextlib.suppress(pywintypes.error):  # with no desktop, nobody logs off
        win32gui.CreateWindow(win32gui.RegisterClass(kind), WINDOW_CLASS, 0, 0, 0, 0, 0, 0, 0, 0, None)
        win32gui.PumpMessages()
