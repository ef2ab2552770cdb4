"""What the server is doing and has lately done, for the monitor. None of it is stored."""

import asyncio
import itertools
import logging
import time
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from appliance.chat.events import Usage
from appliance.chat.reply.generate import RequestState
from appliance.errors import ApplianceError, Cancelled, NotFound, Unavailable

NO_KEY = "(no valid key)"
SHUTDOWN_SECONDS = 1.0
STALL_SECONDS = 120.0  # a client that reads nothing for so long is dropped
_WATCHED_LOGS = ("appliance", "asyncio")  # the second tells of a failed task that nobody waited for
_REFUSALS = (401, 402, 403, 429, 503)
_stop_reasons: "WeakKeyDictionary[asyncio.Task[object], ApplianceError]" = WeakKeyDictionary()


@dataclass
class Tracked:
    id: int
    key: str
    model: str
    request_state: RequestState
    task: "asyncio.Task[object] | None"
    arrived: float = field(default_factory=time.monotonic)
    first_token: float | None = None
    is_stopped: bool = False

    @property
    def state(self) -> str:
        jobs = [job for job in self.request_state.jobs if not job.cancelled]
        if any(job.running for job in jobs):
            return "running"
        return "queued" if jobs or not self.request_state.jobs else "in a tool"


def _stop(tracked: Tracked, reason: ApplianceError) -> None:
    if tracked.task and not tracked.is_stopped and tracked.task not in _stop_reasons:
        _stop_reasons[tracked.task] = reason
        tracked.task.cancel()
    tracked.is_stopped = True


@contextmanager
def stoppable() -> Iterator[None]:
    """If the server stops this task's request, the reason is raised in place of the cancellation.

    A front end needs it too: while the work's generator is suspended, a cancellation lands outside that.
    """
    task = asyncio.current_task()
    try:
        yield
    except asyncio.CancelledError:
        if not (task and (reason := _stop_reasons.pop(task, None))):
            raise
        task.uncancel()  # its client is still there, and should be told
        raise reason from None


class _RecentErrors(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.entries: deque[tuple[float, str]] = deque(maxlen=20)

    def emit(self, record: logging.LogRecord) -> None:
        """One that repeats moves to the end, and does not push the others out."""
        message = record.getMessage()[:300]
        others = [entry for entry in self.entries if entry[1] != message]
        self.entries = deque([*others, (record.created, message)], self.entries.maxlen)


class Activity:
    HANDED_OVER = ("first_tokens", "by_key", "refusals", "_ended")

    def __init__(self) -> None:
        self.requests: dict[int, Tracked] = {}
        self.first_tokens: deque[float] = deque(maxlen=120)
        self.by_key: Counter[str] = Counter()
        self.refusals: Counter[str] = Counter()
        self._ended = Usage()
        self._open: set[asyncio.Task[object]] = set()
        self._watchers: set[asyncio.Task[object]] = set()
        self._keys: dict[asyncio.Task[object], str] = {}  # whose each open request is
        self._stopped_keys: dict[str, ApplianceError] = {}
        self.leaving = asyncio.Event()  # this worker is handing over to another
        self._shutdown_error: Unavailable | None = None
        self._ids = itertools.count(1)
        self._errors = _RecentErrors()
        for name in _WATCHED_LOGS:
            logging.getLogger(name).addHandler(self._errors)

    @contextmanager
    def serving(self, *, watches: bool = False) -> Iterator[None]:
        """Around every request, so that none holds up a shutdown. One that `watches` may never end."""
        task = asyncio.current_task()
        assert task
        if self._shutdown_error:
            raise self._shutdown_error
        if watches and self.leaving.is_set():
            raise Unavailable("The server is restarting for game mode.", retry_after=1)
        self._open.add(task)
        if watches:
            self._watchers.add(task)
        try:
            yield
        except asyncio.CancelledError:
            if not self._shutdown_error:
                raise
            task.uncancel()
            raise self._shutdown_error from None
        finally:
            self._open.discard(task)
            self._watchers.discard(task)

    @contextmanager
    def of_key(self, key_id: str) -> Iterator[None]:
        """Around a request once its key is known, so that revoking the key ends it."""
        task = asyncio.current_task()
        assert task
        if reason := self._stopped_keys.get(key_id):
            raise reason
        self._keys[task] = key_id
        try:
            yield
        except asyncio.CancelledError:
            if not (reason := self._stopped_keys.get(key_id)):
                raise
            task.uncancel()
            raise reason from None
        finally:
            del self._keys[task]

    async def stop_keys(self, key_ids: set[str], reason: ApplianceError) -> None:
        """Tell their clients why, then cut off those that do not listen."""
        self._stopped_keys |= dict.fromkeys(key_ids, reason)
        for tracked in self.requests.values():
            if tracked.request_state.key in key_ids:
                tracked.request_state.stored = False
                _stop(tracked, reason)
        for _ in range(2):
            if tasks := [task for task, key_id in self._keys.items() if key_id in key_ids]:
                for task in (await asyncio.wait(tasks, timeout=SHUTDOWN_SECONDS))[1]:
                    task.cancel()

    def at_work(self) -> set["asyncio.Task[object]"]:
        return self._open - self._watchers

    def end_watchers(self) -> None:
        for task in self._watchers:
            task.cancel()

    @contextmanager
    def track(self, key: str, model: str, request_state: RequestState) -> Iterator[Tracked]:
        tracked = Tracked(next(self._ids), key, model, request_state, asyncio.current_task())
        self.requests[tracked.id] = tracked
        try:
            with stoppable():
                yield tracked
        finally:
            del self.requests[tracked.id]
            self._ended += request_state.usage

    def answered(self, tracked: Tracked) -> float:
        tracked.first_token = time.monotonic() - tracked.arrived
        self.first_tokens.append(tracked.first_token)
        return tracked.first_token

    def cancel(self, request_id: int) -> None:
        if not (tracked := self.requests.get(request_id)) or not tracked.task:
            raise NotFound("That request has already ended.")
        _stop(tracked, Cancelled("The server's owner cancelled this request."))

    async def stop_all(self, message: str) -> None:
        """Tell every client that the server is going, and give that a moment to reach them."""
        self._shutdown_error = Unavailable(message, retry_after=10)
        for tracked in self.requests.values():
            _stop(tracked, self._shutdown_error)
        if self._open:
            await asyncio.wait(self._open, timeout=SHUTDOWN_SECONDS)
        for task in self._open:
            task.cancel()

    def count(self, key: str | None, status: int) -> None:
        self.by_key[key or NO_KEY] += 1
        self.refusals[key or NO_KEY] += status in _REFUSALS

    def totals(self) -> Usage:
        return sum((tracked.request_state.usage for tracked in self.requests.values()), self._ended)

    @property
    def errors(self) -> list[tuple[float, str]]:
        return list(self._errors.entries)

    def close(self) -> None:
        for name in _WATCHED_LOGS:
            logging.getLogger(name).removeHandler(self._errors)
