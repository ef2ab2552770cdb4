"""Drives runs in the background, takes them up again after a restart, and lets clients follow them."""

import asyncio
import contextlib
import logging
import time
import weakref
from collections import Counter
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, Protocol, TypeVar

import filelock
import msgspec

from appliance.errors import ApplianceError, NotFound, Unavailable
from appliance.runs.run_store import ACTIVE, Kind, LoggedEvent, NewEvent, Once, Run, RunStore, Status
from appliance.system.awake import staying_awake
from appliance.system.background import Background

log = logging.getLogger(__name__)
T = TypeVar("T")

RETRY_SECONDS = 5.0
PROGRESS_SECONDS = 0.5
MAX_INTERRUPTIONS = 5  # of one step, in case it is what brings the server down


class Executor(Protocol):
    """One kind of run."""

    async def execute(self, run: Run) -> None:
        """Go on from the stored state, until the run ends or must wait for its user."""

    def halt(self, run: Run, status: Status, reason: str) -> tuple[Any, list[NewEvent]]:
        """The state and the events with which it is cancelled, or fails."""


class Runner:
    def __init__(self, store: RunStore, lock: Path | None) -> None:
        """Only the process that holds the lock drives runs, or a step could happen twice."""
        self.store = store
        self.recovered: set[str] = set()  # left unfinished by another process, and not yet begun again
        self._lock = lock and filelock.FileLock(lock, blocking=False, thread_local=False)
        self._background = Background()
        self.executors: dict[Kind, Executor] = {}
        self.progress: dict[str, float] = {}
        # One thread, so that whatever is read comes after whatever was written before it.
        self._thread = ThreadPoolExecutor(1, "runs")
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._changes: weakref.WeakValueDictionary[str, asyncio.Event] = weakref.WeakValueDictionary()
        self._control = asyncio.Lock()
        self._last_progress: dict[str, float] = {}
        self._held = Counter[str]()

    @property
    def is_working(self) -> bool:
        """Whether stopping now would cut a step short."""
        return any(not self._held[run_id] for run_id in self._tasks)

    def _require_ownership(self) -> None:
        with contextlib.suppress(filelock.Timeout):
            if self._lock and (self._lock.is_locked or self._lock.acquire()):
                return
        raise Unavailable("This home's runs belong to another server.", retry_after=5)

    async def hold(self, run_id: str, seconds: float) -> None:
        self._held[run_id] += 1
        try:
            await asyncio.sleep(seconds)
        finally:
            self._held -= Counter([run_id])

    async def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """It is carried through even if the caller is cancelled."""
        return await asyncio.shield(asyncio.wrap_future(self._thread.submit(function, *arguments)))

    async def create(self, run: Run, state: Any, events: list[NewEvent], once: Once) -> tuple[Run, bool]:
        """The run, and whether it is an earlier one."""

        async def create() -> Run:
            stored = await self.call(self.store.create, run, events, once)
            if stored is run and run.status in ACTIVE:
                self._launch(run.id)
            return stored

        if run.status in ACTIVE:
            self._require_ownership()
        run.state = msgspec.json.encode(state)
        stored = await asyncio.shield(create())
        return stored, stored is not run

    async def log(self, run: Run, state: Any, *events: NewEvent, status: Status | None = None) -> None:
        """With no state, only the events are written."""
        run.status, run.updated = status or run.status, time.time()
        run.state = msgspec.json.encode(state) if state else run.state
        await self.call(self.store.commit, run.id, run.status, run.state if state else None, [*events])
        if changed := self._changes.pop(run.id, None):
            changed.set()

    async def log_progress(self, run: Run, done: float, event: NewEvent) -> None:
        self.progress[run.id] = done
        if time.monotonic() - self._last_progress.get(run.id, 0) >= PROGRESS_SECONDS:
            self._last_progress[run.id] = time.monotonic()
            await self.log(run, None, event)

    @contextlib.asynccontextmanager
    async def steering(self, run_id: str, owner: str | None, kind: Kind | None) -> AsyncIterator[Run]:
        """For changing a run from outside, one caller at a time. One left active is then started."""
        self._require_ownership()
        async with self._control:
            run = await self.call(self.store.get, run_id, owner, kind)
            if run.status not in ACTIVE and (ending := self._tasks.get(run_id)):
                await asyncio.wait([ending])
            try:
                yield run
            finally:
                if run.status in ACTIVE:
                    self._launch(run_id)

    async def cancel(
        self, run_id: str, owner: str | None, kind: Kind | None, reason: str
    ) -> tuple[Run, bool]:
        """The run, and whether this ended it."""
        async with self.steering(run_id, owner, kind) as run:
            if task := self._tasks.get(run_id):
                task.cancel()
                await asyncio.wait([task])
                vars(run).update(vars(await self.call(self.store.get, run_id)))
            if ends := run.status in (*ACTIVE, "waiting_for_user"):
                await self._halt(run, "cancelled", reason)
            return run, ends

    async def _halt(self, run: Run, status: Status, reason: str) -> None:
        state, events = self.executors[run.kind].halt(run, status, reason)
        await self.log(run, state, *events, status=status)

    def _launch(self, run_id: str) -> None:
        def forget(_task: object) -> None:
            for table in (self._tasks, self.progress, self._last_progress):
                table.pop(run_id, None)
            self.recovered.discard(run_id)

        if run_id not in self._tasks:
            self._tasks[run_id] = task = self._background.once("A run", self._drive(run_id))
            task.add_done_callback(forget)

    async def _drive(self, run_id: str) -> None:
        async def attempt(step: Callable[[Run], Awaitable[None]]) -> None:
            try:
                run = await self.call(self.store.get, run_id)
            except NotFound:  # deleted meanwhile
                return
            if run.status in ACTIVE:
                with staying_awake():
                    await step(run)

        told = None
        while True:
            try:
                return await attempt(lambda run: self.executors[run.kind].execute(run))
            except Exception as error:
                known = isinstance(error, ApplianceError)
                if not known:
                    log.error("A run failed unexpectedly", exc_info=error)
                reason = str(error) if known else "An internal error; the server log has the details."
                passing = getattr(error, "retry_after", None)  # game mode, a full queue or a full disk
            with contextlib.suppress(ApplianceError):
                if not passing:
                    return await attempt(partial(self._halt, status="failed", reason=reason))
            if reason != told:
                log.warning("A run waits, and will be tried again. %s", told := reason)
            await self.hold(run_id, RETRY_SECONDS)

    async def follow(self, run: Run, after: int) -> AsyncGenerator[LoggedEvent | Run]:
        """The run, its events for as long as it is active, and then the run again."""
        yield run
        while True:
            changed = self._changes.setdefault(run.id, asyncio.Event())
            run = await self.call(self.store.get, run.id)
            for event in await self.call(self.store.events, run.id, after):
                after = event.sequence
                yield event
            if run.status not in ACTIVE:
                yield run
                return
            await changed.wait()

    async def recover(self) -> None:
        self._require_ownership()
        async with self._control:
            for run in await self.call(self.store.active):
                if run.id not in self._tasks:
                    self.recovered.add(run.id)
                self._launch(run.id)

    async def stop(self) -> None:
        """The runs stay active, and go on at the next start."""
        for task in (tasks := [*self._tasks.values()]):
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def close(self) -> None:
        self._thread.shutdown()
        if self._lock:
            self._lock.release()
