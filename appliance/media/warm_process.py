"""A child process that keeps a model loaded for as long as the engine would."""

import asyncio
from collections.abc import Callable
from typing import Any, TypeVar

from appliance.errors import Unavailable, WorkerFailed
from appliance.media.process_pool import ProcessPool
from appliance.store.settings import Settings

T = TypeVar("T")

GRACE_SECONDS = 5  # for a job that nobody waits for; killing it would make the next one load the model
_FOR_GOOD = 1e9  # seconds; not every event loop takes infinity


class WarmProcess:
    def __init__(self, name: str, settings: Settings) -> None:
        self._name, self._most_waiting = name, settings.max_queue
        self._pool = ProcessPool(name, linger=60 * settings.idle_unload_minutes or _FOR_GOOD)
        self._turn = asyncio.Lock()
        self._callers = 0
        self._job: asyncio.Task[Any] | None = None
        self._warming: asyncio.Task[Any] | None = None

    async def run(self, function: Callable[..., T], *arguments: Any, seconds: float | None = None) -> T:
        if self._callers > self._most_waiting:
            raise Unavailable(f"The queue for {self._name} is full.", retry_after=5)
        self._callers += 1
        try:
            await self._turn.acquire()
            self._job = job = asyncio.create_task(self._pool.run(function, *arguments, seconds=seconds))
            job.add_done_callback(self._ended)
            try:
                await asyncio.wait([job])
            except asyncio.CancelledError:
                asyncio.get_running_loop().call_later(GRACE_SECONDS, job.cancel)
                raise
        finally:
            self._callers -= 1
        if job.cancelled():
            raise Unavailable(f"The {self._name} process was stopped. Try again.", retry_after=5)
        if isinstance(job.exception(), TimeoutError):
            raise WorkerFailed(f"The {self._name} process took over {seconds} seconds, and was stopped.")
        return job.result()

    def _ended(self, job: "asyncio.Task[Any]") -> None:
        self._turn.release()
        _disregard(job)

    @property
    def is_warm(self) -> bool:
        return bool(self._callers) or self._turn.locked() or self._pool.has_idle_child

    def warm(self, function: Callable[..., Any], *arguments: Any) -> None:
        """If there is no process, start one on this job. A real job will report what goes wrong."""
        if not self.is_warm:
            self._warming = asyncio.create_task(self.run(function, *arguments))
            self._warming.add_done_callback(_disregard)

    async def rest(self) -> None:
        """Returns when its memory is free. A running job may finish first."""
        async with self._turn:
            await self._pool.rest()

    async def close(self) -> None:
        for task in filter(None, [self._warming, self._job]):
            task.cancel()
        await self.rest()


def _disregard(task: "asyncio.Task[Any]") -> None:
    """Or asyncio would log a failure that nobody waited for."""
    if not task.cancelled():
        task.exception()
