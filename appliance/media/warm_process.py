"""A child process that keeps a model loaded for as long as the engine would."""

import asyncio
from collections import Counter
from collections.abc import Callable
from typing import Any, TypeVar

from appliance.errors import Unavailable, WorkerFailed
from appliance.media.process_pool import ProcessPool
from appliance.store.settings import Settings
from appliance.system.lanes import Lane, queue_is_full, working_for

T = TypeVar("T")

GRACE_SECONDS = 5  # for a job that nobody waits for; killing it would make the next one load the model
_FOR_GOOD = 1e9  # seconds; not every event loop takes infinity


class WarmProcess:
    """One for the `background` has a low priority, and ends soon after its work."""

    def __init__(self, name: str, settings: Settings, *, background: bool = False) -> None:
        self._name = name
        self._pool = (
            ProcessPool(name, priority="low")
            if background
            else ProcessPool(name, linger=60 * settings.idle_unload_minutes or _FOR_GOOD)
        )
        self._lane = Lane(name)
        self._max_waiting = settings.max_queue
        self._callers = Counter[str]()  # by key; a job whose caller has left takes no place in the queue
        self._jobs: set[asyncio.Task[Any]] = set()
        self._warming: asyncio.Task[Any] | None = None

    async def run(self, function: Callable[..., T], *arguments: Any, seconds: float | None = None) -> T:
        grace, key = 0.0, working_for.get()
        if self._callers[key] > self._max_waiting:
            raise queue_is_full(self._name)

        async def work() -> T:
            nonlocal grace
            async with self._lane.turn():
                grace = GRACE_SECONDS
                return await self._pool.run(function, *arguments, seconds=seconds)

        self._jobs.add(job := asyncio.create_task(work()))
        job.add_done_callback(self._jobs.discard)
        job.add_done_callback(_disregard)
        self._callers[key] += 1
        try:
            await asyncio.wait([job])
        except asyncio.CancelledError:
            asyncio.get_running_loop().call_later(grace, job.cancel)
            raise
        finally:
            self._callers[key] -= 1
        if job.cancelled():
            raise Unavailable(f"The {self._name} process was stopped. Try again.", retry_after=5)
        if isinstance(job.exception(), TimeoutError):
            raise WorkerFailed(f"The {self._name} process took over {seconds} seconds, and was stopped.")
        return job.result()

    @property
    def is_warm(self) -> bool:
        return bool(self._jobs) or self._pool.has_idle_child

    def warm(self, function: Callable[..., Any], *arguments: Any) -> None:
        """If there is no process, start one on this job. A real job will report what goes wrong."""
        if not self.is_warm:
            self._warming = asyncio.create_task(self.run(function, *arguments))
            self._warming.add_done_callback(_disregard)

    async def rest(self) -> None:
        """Returns when its memory is free. The jobs that have been asked for finish first."""
        if self._jobs:
            await asyncio.wait(self._jobs)
        async with self._lane.turn():
            await self._pool.rest()

    async def close(self) -> None:
        for task in filter(None, [self._warming, *self._jobs]):
            task.cancel()
        await self.rest()


def _disregard(task: "asyncio.Task[Any]") -> None:
    """Or asyncio would log a failure that nobody waited for."""
    if not task.cancelled():
        task.exception()
