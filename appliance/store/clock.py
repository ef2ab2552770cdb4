"""The time by which stored things age. A wrong system clock must not erase them."""

import threading
import time

# A PC that was off or asleep cannot be told from a clock that jumped, so only a short gap counts.
MAX_GAP = 36 * 3600


class Clock:
    """It follows the system's clock, but leaves out any longer jump, forwards or backwards."""

    def __init__(self, system: float, own: float) -> None:
        """What the two clocks read when they were last compared."""
        self._system, self._own, self._monotonic = system, own, time.monotonic()
        self._lock = threading.Lock()

    def readings(self) -> tuple[float, float]:
        with self._lock:
            system, monotonic = time.time(), time.monotonic()
            claimed, ran = system - self._system, monotonic - self._monotonic
            self._own += claimed if abs(claimed - ran) <= MAX_GAP else ran
            self._system, self._monotonic = system, monotonic
            return system, self._own

    def now(self) -> float:
        return self.readings()[1]
