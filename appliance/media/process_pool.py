"""Runs a function in a child process, so that a crash fails one job and cancelling really stops it."""

import asyncio
import contextlib
import logging
import multiprocessing
import pickle
import threading
from collections.abc import Callable
from multiprocessing.connection import Connection
from types import SimpleNamespace
from typing import Any, Literal, TypeVar

from appliance.errors import ApplianceError, WorkerFailed
from appliance.system import processes, streams
from appliance.system.lanes import Lane, working_for

log = logging.getLogger(__name__)

T = TypeVar("T")
Progress = Callable[[float], None]  # hears the share that is done, from 0 to 1

# With "falling", each child serves one key, and is low after LONG_SECONDS of CPU time with no pause.
# It is low at once for a large file, or if the key has other jobs: even a second beside the engine slows all.
Priority = Literal["usual", "low", "falling"]

LONG_SECONDS = 1.0
LARGE_BYTES = 8 << 20
_LOOK_SECONDS = 0.1
_PATIENCE = 10  # times a job's limit, for one that gets only the time that others leave

_parent: Connection | None = None


def report(done: float) -> None:
    """Tell the parent how far this job has got. Outside a process pool, nobody is listening."""
    if _parent:
        _parent.send(("progress", min(max(done, 0.0), 1.0)))


def _serve(pipe: Connection) -> None:
    global _parent
    _parent = pipe
    streams.print_to_standard_error()  # which goes to the log
    processes.prepare_child()
    # Only our parent needs to know that we are a daemon. It would forbid the engine's trial of GPU drivers.
    multiprocessing.current_process().daemon = False
    with contextlib.suppress(EOFError, OSError):
        while True:
            function, arguments = pickle.loads(b"".join(iter(pipe.recv_bytes, b"")))
            try:
                outcome = "result", function(*arguments)
            except ApplianceError as error:
                outcome = "error", error
            except Exception as error:
                log.exception("A job failed")
                cause = getattr(error, "strerror", None) or str(error)[:200] or type(error).__name__
                outcome = "error", WorkerFailed(f"The job failed: {cause}")
            pipe.send(outcome)
            del arguments, outcome


class _Child:
    def __init__(self, max_bytes: int | None) -> None:
        self.max_bytes = max_bytes
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs,), daemon=True)
        self.process.start()
        theirs.close()
        self.pid = self.process.pid or 0
        self.key = working_for.get()
        self.is_low = False
        self.last_busy = self.cpu_at_pause = 0.0

    def call(self, function: Callable[..., Any], arguments: Any, progress: Progress) -> tuple[str, Any]:
        try:
            # `send` would copy a large file while holding the interpreter. The pickler hands it on as it is.
            parts: list[bytes] = []
            pickle.dump((function, arguments), SimpleNamespace(write=parts.append))
            for part in [*filter(len, parts), b""]:
                self._pipe.send_bytes(part)
            while (message := self._pipe.recv())[0] == "progress":
                progress(message[1])
        except (EOFError, OSError):
            return "died", None
        return message[0], message[1]

    def lower(self) -> None:
        processes.lower_priority(self.pid)
        self.is_low = True

    def end(self) -> None:
        self.process.kill()
        self.process.join()


async def _watch(
    child: _Child,
    outcome: "asyncio.Future[Any]",
    deadline: asyncio.Timeout,
    seconds: float | None,
    is_heavy: Callable[[], bool],
) -> None:
    """Lowers the priority of a job that proves long. Its limit is then on the CPU time that it gets."""
    loop = asyncio.get_running_loop()
    began, before = loop.time(), processes.cpu_seconds(child.pid)
    if began - child.last_busy > LONG_SECONDS:
        child.cpu_at_pause = before
    while not outcome.done():
        used = processes.cpu_seconds(child.pid)
        if not child.is_low and (used - child.cpu_at_pause > LONG_SECONDS or is_heavy()):
            child.lower()
        if seconds and child.is_low and not deadline.expired():
            deadline.reschedule(began + seconds * (1 if used - before > seconds else _PATIENCE))
        if child.max_bytes and processes.memory_bytes(child.pid) > child.max_bytes:
            raise WorkerFailed(f"It needs over {child.max_bytes >> 20:,} MB of memory.")
        await asyncio.wait([outcome], timeout=_LOOK_SECONDS)
    child.last_busy = loop.time()


class ProcessPool:
    """Runs jobs in a lane. A child stays for `linger` seconds after a job, with whatever it cached."""

    def __init__(
        self,
        name: str,
        size: int = 1,
        each: int = 1,
        *,
        most: int | None = None,
        linger: float = 60,
        priority: Priority = "usual",
        max_bytes: int | None = None,  # of each child's memory, where priorities fall
    ) -> None:
        self._name, self._priority = name, priority
        self._lane = Lane(name, size, each, most)
        self._linger, self._max_bytes = linger, max_bytes
        self._idle: dict[_Child, asyncio.TimerHandle] = {}

    async def run(
        self,
        function: Callable[..., T],
        *arguments: Any,
        progress: Progress | None = None,
        seconds: float | None = None,
    ) -> T:
        """A child must be able to import the function. Cancelling, or a TimeoutError, kills the child."""
        loop = asyncio.get_running_loop()
        outcome: asyncio.Future[tuple[str, Any]] = loop.create_future()

        def in_loop(callback: Callable[[Any], object] | None, value: Any) -> None:
            with contextlib.suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(lambda: outcome.done() or (callback and callback(value)))

        def converse() -> None:
            try:
                in_loop(outcome.set_result, child.call(function, arguments, lambda x: in_loop(progress, x)))
            except Exception as error:
                in_loop(outcome.set_exception, error)

        def is_heavy() -> bool:
            is_large = any(isinstance(each, bytes) and len(each) > LARGE_BYTES for each in arguments)
            return is_large or self._lane.jobs_of(child.key) > 1

        async with self._lane.turn():
            child = self._take()
            # Not the loop's own threads, which are few: a job can last an hour.
            threading.Thread(target=converse, name=self._name, daemon=True).start()
            try:
                async with asyncio.timeout(seconds) as deadline:
                    if self._priority == "falling":
                        await _watch(child, outcome, deadline, seconds, is_heavy)
                    kind, value = await outcome
            except BaseException:
                outcome.cancel()
                await asyncio.to_thread(child.end)
                raise
            if kind == "died":
                child.end()
                raise WorkerFailed(
                    f"The {self._name} process crashed (exit code {child.process.exitcode}). It may have run "
                    "out of memory; logs/crashes.log may say more."
                )
            # It may have lost its GPU, which only a new process gets back.
            if isinstance(value, WorkerFailed):
                await asyncio.to_thread(child.end)
            else:
                self._idle[child] = loop.call_later(self._linger, self._dismiss, child)
        if kind == "error":
            raise value
        result: T = value
        return result

    @property
    def has_idle_child(self) -> bool:
        return any(child.process.is_alive() for child in self._idle)

    def _take(self) -> _Child:
        """Where priorities fall, a key that took another's child would leave it a slow one, or none."""
        for child in sorted(self._idle, key=lambda child: (child.is_low, -child.last_busy)):
            if self._priority != "falling" or child.key == working_for.get():
                self._idle.pop(child).cancel()
                if child.process.is_alive():
                    return child
        child = _Child(self._max_bytes)
        if self._priority == "low":
            child.lower()
        return child

    def _dismiss(self, child: _Child) -> None:
        del self._idle[child]
        asyncio.get_running_loop().run_in_executor(None, child.end)

    async def rest(self) -> None:
        """End the idle children. Returns when their memory is free."""
        idle, self._idle = self._idle, {}
        for timer in idle.values():
            timer.cancel()
        await asyncio.gather(*(asyncio.to_thread(child.end) for child in idle))
