"""Keeps the PC from sleeping while there is work."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from wakepy import keep

LINGER_SECONDS = 2.0  # so that a run of short requests asks the system once


class _Work:
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._count = 0
        self._held = False

    def add(self, count: int) -> None:
        with self._changed:
            self._count += count
            self._changed.notify()
            if self._count and not self._held:
                self._held = True
                threading.Thread(target=self._hold, name="awake", daemon=True).start()

    def _hold(self) -> None:
        with keep.running(on_fail="pass"), self._changed:
            while self._changed.wait(None if self._count else LINGER_SECONDS) or self._count:
                pass
            self._held = False


_work = _Work()


@contextmanager
def staying_awake() -> Iterator[None]:
    """From any thread, and without blocking. The display may still turn off."""
    _work.add(1)
    try:
        yield
    finally:
        _work.add(-1)
