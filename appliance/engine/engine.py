"""The thread that owns a context, and its bridge to the event loop."""

import asyncio
import contextlib
import logging
import queue
import threading
import time
from collections.abc import AsyncGenerator, Callable
from concurrent.futures import Future
from functools import partial

from appliance.engine.drafting.speculator import Speculator
from appliance.engine.job import End, Job, Output, Token
from appliance.engine.llama import aborts
from appliance.engine.llama.context import Context
from appliance.engine.llama.model import Vocabulary
from appliance.engine.prefixes.store import Shelf
from appliance.engine.slots import worth_copying
from appliance.engine.stepper import Stepper
from appliance.errors import ApplianceError, Unavailable

log = logging.getLogger(__name__)

# Each wake-up of the event loop takes a core from the model, so tokens are handed over at most this often.
DELIVERY_SECONDS = 0.025
# Idle this long, the engine saves its slots. An agent's next request comes sooner, and should not wait.
SHELVE_AFTER_SECONDS = 0.5


class Engine:
    def __init__(
        self,
        context: Context,
        vocabulary: Vocabulary,
        shelf: Shelf | None = None,
        speculator: Speculator | None = None,
    ) -> None:
        self.vocabulary = vocabulary
        self.context_size = context.size
        self._shelf = shelf
        self._stepper = Stepper(context, vocabulary, shelf, speculator)
        self._scheduler = self._stepper.scheduler
        self.stats = self._stepper.stats
        self._loop: asyncio.AbstractEventLoop | None = None
        self._inbox: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._next_delivery = 0.0
        self._closed = False
        self._unfinished: set[Job] = set()
        self._thread = threading.Thread(target=self._run, name="engine", daemon=True)
        self._thread.start()
        aborts.listeners.add(self)

    async def generate(self, job: Job) -> AsyncGenerator[Token | End]:
        """The job's tokens, then its End. Closing this early frees its slot at the next step."""
        for segment in job.segments.values():  # not in the engine's thread, where every stream would wait
            if await asyncio.to_thread(segment.encode):
                self.stats.encoded_segments += 1
        await self._fetch_prefix(job)
        if self._closed:
            raise Unavailable("The model was unloaded.", retry_after=1)
        self._loop = asyncio.get_running_loop()
        outputs: asyncio.Queue[Output] = asyncio.Queue()
        job.deliver = outputs.put_nowait
        self._unfinished.add(job)
        self._inbox.put(partial(self._stepper.add, job))
        try:
            while True:
                output = await outputs.get()
                if isinstance(output, Exception):
                    raise output
                yield output
                if isinstance(output, End):
                    return
        finally:
            job.cancelled = True
            self._unfinished.discard(job)

    async def _fetch_prefix(self, job: Job) -> None:
        """Read it from the disk now, so that the engine's thread never waits for one."""
        if self._shelf and (found := self._shelf.best(job.scope, job.prompt[:-1])):
            snapshot, length = found
            if not snapshot.blobs and worth_copying(length, len(snapshot.tokens)):
                await asyncio.to_thread(self._shelf.store.fetch, snapshot)

    def forget(self) -> Future[None]:
        """Empty the idle slots."""
        done: Future[None] = Future()

        def clear() -> None:
            for slot in self._scheduler.slots.idle():
                self._scheduler.slots.clear(slot)
            done.set_result(None)

        self._inbox.put(clear)
        return done

    def fail_all(self, message: str) -> None:
        """From any thread, when the process is about to die."""
        if self._loop:
            error = Unavailable(message, retry_after=5)
            self._loop.call_soon_threadsafe(lambda: _deliver([(job, error) for job in self._unfinished]))

    def close(self) -> None:
        """End every job with an error, save the slots, and stop using the context."""
        self._closed = True
        self._inbox.put(None)
        self._thread.join()

    def _run(self) -> None:
        scheduler = self._scheduler
        while True:
            try:
                if not self._take_orders():
                    break
                self._stepper.step(self._before_decoding)
            except Exception as error:
                log.exception("A step failed")
                failure = error if isinstance(error, ApplianceError) else ApplianceError("The engine failed.")
                for sequence in scheduler.running[:] or scheduler.waiting[:1]:
                    self._stepper.end(sequence, failure)
                for slot in scheduler.slots.all:  # a failed step may have been half applied
                    scheduler.slots.clear(slot)
        for sequence in scheduler.running + scheduler.waiting:
            self._stepper.end(sequence, Unavailable("The model was unloaded.", retry_after=1))
        self._publish()
        for slot in scheduler.slots.idle():
            scheduler.slots.shelve(slot)

    def _take_orders(self) -> bool:
        """Wait for work if there is none. False means stop."""
        scheduler = self._scheduler
        unsaved = None
        while True:
            for sequence in scheduler.running + scheduler.waiting:
                if sequence.job.cancelled:
                    scheduler.remove(sequence)
            if scheduler.has_work and self._inbox.empty():
                return True
            if not scheduler.has_work:
                self._publish()
            try:
                order = self._inbox.get(
                    timeout=SHELVE_AFTER_SECONDS if unsaved is None else 0 if unsaved else None
                )
            except queue.Empty:
                unsaved = scheduler.slots.idle() if unsaved is None else unsaved
                scheduler.slots.shelve(unsaved.pop())  # one at a time, in case a request arrives
                continue
            if order is None:
                return False
            order()

    def _before_decoding(self, takes_long: bool) -> None:
        # Only now, so that the event loop writes the last step's tokens while this one decodes.
        if takes_long or time.monotonic() >= self._next_delivery:
            self._publish()
            self._next_delivery = 0 if takes_long else time.monotonic() + DELIVERY_SECONDS

    def _publish(self) -> None:
        stats, scheduler = self.stats, self._scheduler
        stats.running, stats.waiting = len(scheduler.running), len(scheduler.waiting)
        stats.cells_used, stats.pauses = scheduler.slots.cells(), scheduler.pauses
        outputs, self._stepper.outbox = self._stepper.outbox, []
        if outputs and self._loop:
            with contextlib.suppress(RuntimeError):  # the loop has closed, so nobody is listening
                self._loop.call_soon_threadsafe(_deliver, outputs)  # one wake-up for them all


def _deliver(outputs: list[tuple[Job, Output]]) -> None:
    for job, output in outputs:
        job.deliver(output)
