"""At most N requests in any 60 seconds, counted in diskcache so that a restart forgets nothing."""

import math
import sqlite3
import threading
import time
from array import array
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from appliance.errors import RateLimited
from appliance.store.disk_cache import open_cache

WINDOW_SECONDS = 60


@dataclass(frozen=True)
class Allowance:
    granted: bool
    limit: int
    remaining: int
    next_in: float  # seconds until another request is allowed
    reset_in: float  # seconds until the whole limit is available again

    def require_granted(self) -> None:
        if not self.granted:
            wait = max(1, math.ceil(self.next_in))
            limit = f"This key may make {self.limit} requests in {WINDOW_SECONDS} seconds."
            raise RateLimited(f"{limit} Try again in {wait} s.", retry_after=wait)


def _latest(times: bytes) -> float:
    return array("d", times[-8:] or bytes(8))[0]


class RateLimiter:
    def __init__(self, folder: Path, clock: Callable[[], float] = time.time) -> None:
        self._cache = open_cache(folder, eviction_policy="none")
        self._clock = clock
        self._lock = threading.Lock()
        self._in_memory: dict[str, bytes] = {}

    def spend(self, name: str, limit: int) -> Allowance:
        """Count one request if there is room. A refused one costs nothing."""
        with self._lock:
            before = self._in_memory.get(name, b"")
            try:
                with self._cache.transact(retry=True):
                    allowance = self._spend(
                        name, limit, max(self._cache.get(name) or b"", before, key=_latest)
                    )
                    if allowance.granted:
                        self._cache.set(name, self._in_memory[name], expire=2 * WINDOW_SECONDS)
            # A full or damaged disk must not stop requests.
            except (sqlite3.Error, OSError, TypeError, ValueError):
                allowance = self._spend(name, limit, before)
        return allowance

    def _spend(self, name: str, limit: int, counted: bytes) -> Allowance:
        now, stored = self._clock(), array("d", counted)
        # Times in the future mean that the clock was set back; they must not lock the key out.
        times = stored[bisect_right(stored, now - WINDOW_SECONDS) : bisect_right(stored, now)]
        if granted := len(times) < limit:
            times.append(now)
        self._in_memory[name] = times.tobytes()
        remaining = max(0, limit - len(times))
        next_in = 0 if remaining else times[-limit] + WINDOW_SECONDS - now
        return Allowance(granted, limit, remaining, next_in, times[-1] + WINDOW_SECONDS - now)

    def close(self) -> None:
        self._cache.close()
