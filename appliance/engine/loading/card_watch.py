"""Plans a model anew when other programs take video memory, or give it back."""

import asyncio
import contextlib
import logging
import time
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from appliance.engine.fit.placement import Placement
from appliance.engine.loading.pool import ModelPool, Resident
from appliance.errors import ApplianceError
from appliance.store.settings import Settings

log = logging.getLogger(__name__)

Need = Literal["smaller", "larger"]

STEP_BYTES = 256 << 20  # less is a flutter, and not worth a reload
WAIT_SECONDS: dict[Need, float] = {"smaller": 5, "larger": 60}
MAX_WAIT_SECONDS = 3600
IDLE_SECONDS = 10  # before growing, so that an agent's next request does not meet the reload
REGRET_SECONDS = 600


def _held(placement: Placement) -> int:
    return sum(placement.device_bytes.values())


def _is_as_needed(need: Need, before: Placement, after: Placement) -> bool:
    gain = _held(after) - _held(before)
    if need == "smaller":
        return gain < 0
    return gain >= STEP_BYTES or bool(before.cpu_layers and not after.cpu_layers)


@dataclass
class _Trend:
    need: Need | None
    since: float


class CardWatch:
    def __init__(
        self, pool: ModelPool[Any], settings: Settings, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._pool, self._settings, self._clock = pool, settings, clock
        self._trends: weakref.WeakKeyDictionary[Resident[Any], _Trend] = weakref.WeakKeyDictionary()
        self._waits = dict(WAIT_SECONDS)
        self._grown = -float("inf")

    def _need(self, resident: Resident[Any], placement: Placement, free: dict[str, int]) -> Need | None:
        """Against what was free once it had loaded, so that an error in its estimate causes nothing."""
        reserve, before = self._settings.gpu_reserve_mb << 20, resident.free_when_planned
        low = max(reserve // 2, STEP_BYTES // 2)
        used = free.keys() & placement.device_bytes.keys()
        if any(free[name] < min(low, before[name] - STEP_BYTES) for name in used):
            return "smaller"
        if any(free[name] > max(reserve, before[name]) + STEP_BYTES for name in free):
            return "larger"
        return None

    def _is_due(self, resident: Resident[Any], need: Need | None) -> bool:
        now = self._clock()
        if resident not in self._trends or self._trends[resident].need != need:
            self._trends[resident] = _Trend(need, now)
        is_idle = not resident.requests and now - resident.last_used >= IDLE_SECONDS
        has_lasted = need is not None and now - self._trends[resident].since >= self._waits[need]
        return has_lasted and (need == "smaller" or is_idle)

    def _wait_longer(self, need: Need) -> None:
        self._waits[need] = min(4 * self._waits[need], MAX_WAIT_SECONDS)

    async def look(self) -> None:
        """Call it every few seconds. It returns when a reload that it began has ended."""
        pool = self._pool
        for resident, loaded in sorted(pool.loaded(), key=lambda pair: -_held(pair[1].placement)):
            if not (resident.cards and pool.is_settled(resident)):
                continue
            free, before = await asyncio.to_thread(resident.free_on_cards), loaded.placement
            if not (self._is_due(resident, need := self._need(resident, before, free)) and need):
                continue
            with contextlib.suppress(ApplianceError):  # the pool keeps the reason
                is_worthwhile = _is_as_needed(need, before, await pool.plan_anew(resident, loaded))
                if not is_worthwhile:
                    resident.free_when_planned = free
                elif pool.is_settled(resident):
                    return await self._reload(resident, before, need)
        return None

    async def _reload(self, resident: Resident[Any], before: Placement, need: Need) -> None:
        cause = "have taken" if need == "smaller" else "have freed"
        log.info("Other programs %s video memory, so %s gets a %s plan", cause, resident.entry.id, need)
        if need == "larger":
            self._grown = self._clock()
        elif self._clock() - self._grown < REGRET_SECONDS:  # the other program comes and goes
            self._wait_longer("larger")
            self._grown = -float("inf")
        elif self._grown > -float("inf"):
            self._waits["larger"] = WAIT_SECONDS["larger"]
        after = await self._pool.reload(resident)
        if not (after and _is_as_needed(need, before, after)):  # the memory was our own, or has changed hands
            self._wait_longer(need)
        elif need == "smaller":
            self._waits[need] = WAIT_SECONDS[need]
