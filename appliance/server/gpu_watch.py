"""Notices a GPU that was lost to sleep or a driver's reset. Only a new process gets it back."""

import asyncio
import logging
import time
from collections.abc import Callable
from typing import Any

from appliance.engine.llama.gpu import lost_devices
from appliance.engine.llama.runtime import device_lost
from appliance.engine.loading.pool import ModelPool

log = logging.getLogger(__name__)

TICK_SECONDS = 1.0
# A tick that is this late means that the PC slept. If it only was busy, the check does no harm.
ASLEEP_SECONDS = 10.0
ANSWER_SECONDS = 30.0


async def _all_respond(names: set[str]) -> bool:
    try:
        return await asyncio.wait_for(asyncio.to_thread(lost_devices.respond, names), ANSWER_SECONDS)
    except TimeoutError:
        return False


async def until_gpu_is_lost(pool: ModelPool[Any], clock: Callable[[], float] = time.time) -> None:
    """Only one that has held a model counts, so a GPU that never works causes no endless restarts."""
    used: set[str] = set()
    was_broken = False
    while True:
        before = clock()
        await asyncio.sleep(TICK_SECONDS)
        if has_slept := clock() - before > ASLEEP_SECONDS:
            log.info("Awake again after %.0f s", clock() - before)
        models = [model for _, model in pool.loaded()]
        used.update(name for model in models for name in model.placement.layers)
        is_broken = any(model.broken for model in models)
        in_doubt, was_broken = has_slept or (is_broken and not was_broken), is_broken
        if not used:
            device_lost.clear()
        elif device_lost.is_set() or (in_doubt and not await _all_respond(used)):
            return
