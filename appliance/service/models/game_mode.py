"""Whether the GPU has been given back to its owner, and why."""

import asyncio
import contextlib
import threading
from pathlib import Path, PureWindowsPath

import psutil

from appliance.system.files import retry_if_locked

BY_OWNER = "the owner paused it"


def _plain(program: str) -> str:
    """A path counts as its file's name: the system does not always tell where a game runs from."""
    return PureWindowsPath(program.strip('" ')).name.lower().removesuffix(".exe")


class GameMode:
    HANDED_OVER = ("_running",)

    def __init__(self, marker: Path | None) -> None:
        """The marker file carries the state over a crash, so that a new worker does not take the GPU."""
        self._marker = marker
        self._storing = threading.Lock()
        self._running: set[str] = set()
        self.reason = None
        if marker and marker.exists():
            self.reason = marker.read_text("utf-8") or BY_OWNER  # on a full disk it stays empty

    async def store(self) -> None:
        """After `reason` has changed."""
        await asyncio.to_thread(self._store)

    def _store(self) -> None:
        with self._storing:
            if self._marker and (reason := self.reason):
                with contextlib.suppress(OSError):  # a full disk must not keep the GPU busy
                    retry_if_locked(self._marker.write_text, reason, "utf-8")
            elif self._marker:
                retry_if_locked(self._marker.unlink, missing_ok=True)

    def watch_programs(self, programs: list[str]) -> tuple[str | None, bool]:
        """A reason to pause if a listed program has just started, and whether such a pause is over."""
        listed = {_plain(name) for name in programs}
        names = (process.info["name"] or "" for process in psutil.process_iter(["name"]))
        running = {name for name in names if name and _plain(name) in listed}
        started, self._running = running - self._running, running
        is_over = not running and self.reason not in (None, BY_OWNER)
        return f"{min(started)} is running" if started else None, is_over
