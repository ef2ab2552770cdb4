"""The scheduler of all work outside the engine. Each kind has a lane, in which keys take turns."""

import asyncio
import contextvars
import itertools
import threading
from collections import Counter, deque
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import asynccontextmanager
from functools import partial
from typing import Any, TypeVar

from appliance.errors import Unavailable

T = TypeVar("T")

# The key that the running task serves. Tasks and threads inherit it; the server's own work has none.
working_for = contextvars.ContextVar("working_for", default="")


def queue_is_full(name: str) -> Unavailable:
    return Unavailable(f"This key's queue for {name} is full. Try again soon.", retry_after=5)


class Turn(Future[None]):
    """Done when its job may start."""

    def __init__(self) -> None:
        super().__init__()
        self.key = working_for.get()


class Lane:
    """Runs `size` jobs at once, and `each` of one key's. Safe from any thread.

    A free place goes to the key with the fewest running, and then to the one that was served longest ago.
    A key that has `most` jobs here, running or waiting, is refused another.
    """

    def __init__(self, name: str, size: int = 1, each: int = 1, most: int | None = None) -> None:
        self._name, self._size, self._each, self._most = name, size, each, most
        self._lock = threading.RLock()
        self._waiting: dict[str, deque[Turn]] = {}
        self._running: set[Turn] = set()
        self._last_served: dict[str, int] = {}
        self._served = itertools.count(1)
        self._admitting = threading.local()

    def ask(self, *, refusable: bool = True) -> Turn:
        """Each must be given to `leave`, whether it came or not."""
        turn = Turn()
        with self._lock:
            if refusable and self._most is not None and self.jobs_of(turn.key) >= self._most:
                raise queue_is_full(self._name)
            self._waiting.setdefault(turn.key, deque()).append(turn)
        self._admit()
        return turn

    def jobs_of(self, key: str) -> int:
        """Running or waiting."""
        with self._lock:
            return len(self._waiting.get(key, ())) + sum(turn.key == key for turn in self._running)

    def leave(self, turn: Turn) -> None:
        with self._lock:
            if turn in self._running:
                self._running.remove(turn)
            else:
                self._dequeue(turn)
        self._admit()

    def _dequeue(self, turn: Turn) -> None:
        self._waiting[turn.key].remove(turn)
        if not self._waiting[turn.key]:
            del self._waiting[turn.key]

    def _admit(self) -> None:
        if getattr(self._admitting, "now", False):  # a job that ends as it starts must not deepen the stack
            return
        self._admitting.now = True
        try:
            while turn := self._next():
                if turn.set_running_or_notify_cancel():  # outside the lock, since it runs callbacks
                    turn.set_result(None)
        finally:
            self._admitting.now = False

    def _next(self) -> Turn | None:
        with self._lock:
            held = Counter(turn.key for turn in self._running)
            keys = [key for key in self._waiting if held[key] < self._each]
            if not keys or len(self._running) >= self._size:
                return None
            key = min(keys, key=lambda key: (held[key], self._last_served.get(key, 0)))
            self._dequeue(turn := self._waiting[key][0])
            self._running.add(turn)
            self._last_served[key] = next(self._served)
            return turn

    @asynccontextmanager
    async def turn(self, *, refusable: bool = True) -> AsyncIterator[None]:
        turn = self.ask(refusable=refusable)
        try:
            if not turn.done():
                await asyncio.wrap_future(turn)
            yield
        finally:
            self.leave(turn)

    @property
    def others_wait(self) -> bool:
        """Then a long job should give up its turn after this piece."""
        with self._lock:
            return bool(self._waiting.keys() - {working_for.get()})


class Threads(ThreadPoolExecutor):
    """A lane of blocking calls. One keeps its place until it returns, even if its caller has left."""

    def __init__(self, name: str, size: int = 1, each: int = 1) -> None:
        super().__init__(size, name)
        self._lane = Lane(name, size, each)

    def submit(self, function: Callable[..., T], /, *arguments: Any, **options: Any) -> Future[T]:
        outcome, hand_over = Future[T](), super().submit

        def run(turn: Turn, work: Callable[[], T]) -> None:
            try:
                if outcome.set_running_or_notify_cancel():
                    outcome.set_result(work())
            except BaseException as error:
                outcome.set_exception(error)
            finally:
                self._lane.leave(turn)

        def start(turn: Any) -> None:
            try:
                hand_over(run, turn, partial(function, *arguments, **options))
            except RuntimeError:  # shut down
                run(turn, _refuse)

        self._lane.ask().add_done_callback(start)
        return outcome

    async def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """As `asyncio.to_thread` does."""
        context = contextvars.copy_context()
        return await asyncio.wrap_future(self.submit(context.run, function, *arguments))


def _refuse() -> Any:
    raise Unavailable("The work was stopped. Try again.", retry_after=1)


def share_threads() -> None:
    """Makes a lane of the running loop's `asyncio.to_thread`, so that no key can take all of its threads."""
    asyncio.get_running_loop().set_default_executor(Threads("shared", size=64, each=6))
