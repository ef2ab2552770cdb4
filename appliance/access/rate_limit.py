"""At most N requests in any 60 seconds, counted in diskcache so that a restart forgets nothing."""

import time
from array import array
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from appliance.store.cache import open_cache

WINDOW_SECONDS = 60


@dataclass(frozen=True)
class Allowance:
    granted: bool
    limit: int
    remaining: int
    next_in: float  # seconds until another request is allowed
    reset_in: float  # seconds until the whole limit is available again


class RateLimiter:
    def __init__(self, folder: Path, clock: Callable[[], float] = time.time) -> None:
        self._cache = open_cache(folder, eviction_policy="none")
        self._clock = clock

    def spend(self, name: str, limit: int) -> Allowance:
        """Count one request if there is room. A refused one costs nothing."""
        with self._cache.transact(retry=True):
            now = self._clock()
            stored = array("d", self._cache.get(name) or b"")
            # Times in the future mean that the clock was set back; they must not lock the key out.
            times = stored[bisect_right(stored, now - WINDOW_SECONDS) : bisect_right(stored, now)]
            granted = len(times) < limit
            if granted:
                times.append(now)
                self._cache.set(name, times.tobytes(), expire=2 * WINDOW_SECONDS)
        remaining = max(0, limit - len(times))
        next_in = 0 if remaining else times[-limit] + WINDOW_SECONDS - now
        return Allowance(granted, limit, remaining, next_in, times[-1] + WINDOW_SECONDS - now)

    def close(self) -> None:
        self._cache.close()
