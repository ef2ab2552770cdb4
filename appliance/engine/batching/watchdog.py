"""Notices a scheduler that goes round in circles."""

from appliance.engine.batching.scheduler import Sequence
from appliance.engine.kv_cache import KvCache
from appliance.errors import ApplianceError


class Watchdog:
    """It counts work, not time, so a slow machine never trips it."""

    def __init__(self, kv_cache: KvCache) -> None:
        # Each refusal should evict or pause one sequence, and paused ones are read again once.
        self._max_refusals = 4 * kv_cache.sequences + 8
        self._max_repeated = 4 * kv_cache.size
        self._refusals = self._repeated = 0

    def refused(self) -> None:
        self._refusals += 1
        self._check()

    def decoded(self, sequence: Sequence, count: int, *, sampled: bool) -> None:
        if sampled or sequence.decoded > sequence.furthest:
            sequence.furthest = sequence.decoded
            self._refusals = self._repeated = 0
        else:
            self._repeated += count
        self._check()

    def _check(self) -> None:
        if self._refusals > self._max_refusals or self._repeated > self._max_repeated:
            raise ApplianceError("The engine made no progress on this request.")
