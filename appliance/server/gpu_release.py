"""Ends the worker in game mode, since a driver holds part of its card until its process ends."""

import asyncio
import contextlib
import logging
import signal

from appliance.engine.llama.gpu.devices import has_opened_gpus
from appliance.service.services import Services

log = logging.getLogger(__name__)

POLL_SECONDS = 0.02
PROMPT_SECONDS = 1.0
CLOSING_SECONDS = 0.2  # for Granian's threads to stop accepting


class GpuRelease:
    def __init__(self, services: Services) -> None:
        self.has_begun = False
        self._services = services
        self._pausing: set[asyncio.Task[object] | None] = set()
        self._waiting: asyncio.Task[None] | None = None

    async def after_pause(self) -> None:
        """Unless other work holds it up, whoever paused is answered last, and next meets the new worker."""
        if not await asyncio.to_thread(has_opened_gpus):
            return
        if not self._waiting or self._waiting.done():
            self._waiting = self._services.models.background.once("Leaving the GPU", self._leave_when_quiet())
        self._pausing.add(caller := asyncio.current_task())
        try:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(asyncio.shield(self._waiting), PROMPT_SECONDS)
        finally:
            self._pausing.discard(caller)

    def _is_quiet(self) -> bool:
        services = self._services
        is_loading = services.models.pool.is_loading
        return not (services.activity.at_work() - self._pausing or services.runner.is_working or is_loading)

    async def _leave_when_quiet(self) -> None:
        """Granian would let requests end by itself, but would keep new ones waiting for the longest."""
        services = self._services
        while services.models.in_game_mode() and not self._is_quiet():
            await asyncio.sleep(POLL_SECONDS)
        if not services.models.in_game_mode() or self.has_begun:
            return
        log.info("Handing over to a process that leaves the GPU alone")
        self.has_begun = True
        services.sharing.stop_listening()
        signal.raise_signal(signal.SIGTERM)
        await services.runner.stop()
        await asyncio.sleep(CLOSING_SECONDS)
        services.activity.leaving.set()  # only now, or a monitor would connect to this worker again
        await asyncio.sleep(CLOSING_SECONDS)
        services.activity.end_watchers()
