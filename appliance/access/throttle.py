"""Slows down an address that keeps sending bad keys or codes."""

import math
import threading
import time
from collections import deque

from appliance.errors import RateLimited

MAX_FAILURES = 20
WINDOW_SECONDS = 60
_MAX_ADDRESSES = 4096


class Throttle:
    def __init__(self, most: int = MAX_FAILURES, what: str = "bad keys") -> None:
        self._most, self._what = most, what
        self._failures: dict[str, deque[float]] = {}
        self._trusted: set[str] = set()
        self._lock = threading.Lock()

    def _require_calm(self, address: str) -> None:
        failures = self._failures.get(address, deque())
        if len(failures) < self._most:
            return
        if (wait := math.ceil(failures[0] + WINDOW_SECONDS - time.monotonic())) > 0:
            raise RateLimited(
                f"Too many {self._what} from this address. Try again in {wait} s.", retry_after=wait
            )

    def require_calm(self, address: str) -> None:
        with self._lock:
            self._require_calm(address)

    def failed(self, address: str) -> None:
        with self._lock:
            self._require_calm(address)
            self._failures.setdefault(address, deque(maxlen=self._most)).append(time.monotonic())
            if len(self._failures) > _MAX_ADDRESSES:
                del self._failures[next(iter(self._failures))]

    def guessed(self, address: str) -> None:
        """For the one key that a person may have chosen. Refusing a right guess too is what stops guessing.

        Issued keys cannot be guessed, so they always work, and one bad client locks nobody out.
        """
        with self._lock:
            if address not in self._trusted:
                self._require_calm(address)
                self._trusted.add(address)
