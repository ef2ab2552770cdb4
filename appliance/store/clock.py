"""The time by which stored things age. A wrong system clock must not erase them."""

import sys
import time

# Between two runs, a PC that was off cannot be told from a clock that jumped, so only a short gap counts.
MAX_GAP = 36 * 3600


def uptime() -> float:
    """It goes on during sleep, and nobody can set it."""
    if sys.platform == "linux":
        return time.clock_gettime(time.CLOCK_BOOTTIME)
    return time.monotonic()


class Clock:
    """It asks the system's clock only how long the home was closed."""

    def __init__(self, system: float, own: float) -> None:
        """What the two clocks read when they were last compared."""
        gap = time.time() - system
        self._offset = own + (gap if abs(gap) <= MAX_GAP else 0) - uptime()

    def readings(self) -> tuple[float, float]:
        return time.time(), self.now()

    def now(self) -> float:
        return self._offset + uptime()
