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

from appliance.engine.batching.slots import worth_copying
from appliance.engine.drafting.speculator import Speculator
from appliance.engine.job import End, Job, Output, Token
from appliance.engine.llama import aborts
from appliance.engine.llama.context import Context
from appliance.engine.llama.model import Vocabulary
from appliance.engine.llama.projector import PROJECTING
from appliance.engine.prefixes.prefix_cache import ModelPrefixes
from appliance.engine.stepper import StepOptions, Stepper
from appliance.errors import Unavailable
from appliance.system.scopes import Whose, everyone

log = logging.getLogger(__name__)

# Each wake-up of the event loop takes a core from the model, so tokens are handed over at most this often.
DELIVERY_SECONDS = 0.025
# Idle this long, the engine saves its slots. An agent's next request comes sooner, and should not wait.
SAVE_AFTER_SECONDS = 0.5


class Engine:
    def __init__(
        self,
        context: Context,
        vocabulary: Vocabulary,
        prefixes: ModelPrefixes | None = None,
        speculator: Speculator | None = None,
        options: StepOptions | None = None,
    ) -> None:
        self.vocabulary = vocabulary
        self.context_size = context.size
        self.slots = context.sequences
        self.needs_checkpoints = context.needs_checkpoints
        self.broken = False  # then it takes no more jobs, and the model must be loaded again
        self._prefixes = prefixes
        self._stepper = Stepper(context, vocabulary, prefixes, speculator, options)
        self.stats = self._stepper.stats
        self._loop: asyncio.AbstractEventLoop | None = None
        self._inbox: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._next_delivery = 0.0
        self._closed = False
        self._closing = threading.Lock()  # so that nothing enters the inbox after its last look
        self._unfinished: set[Job] = set()
        self._stopped = _promise()
        self._thread = threading.Thread(target=self._run, name="engine", daemon=True)
        self._thread.start()
        aborts.listeners.add(self)

    async def generate(self, job: Job) -> AsyncGenerator[Token | End]:
        """The job's tokens, then its End. Closing this early frees its slot at the next step."""
        for segment in job.segments.values():  # not in the engine's thread, where every stream would wait
            if not segment.is_encoded and await PROJECTING.call(segment.encode):
                self.stats.encoded_segments += 1
        await self._fetch_prefix(job)
        self._loop = asyncio.get_running_loop()
        outputs: asyncio.Queue[Output] = asyncio.Queue()
        job.deliver = outputs.put_nowait
        self._unfinished.add(job)
        try:
            if not self._post(partial(self._stepper.add, job)):
                raise self._shutdown_error()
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

    @property
    def idle(self) -> bool:
        return not self._unfinished

    def _post(self, command: Callable[[], None]) -> bool:
        with self._closing:
            if not self._closed:
                self._inbox.put(command)
            return not self._closed

    def _shutdown_error(self) -> Unavailable:
        if self.broken:
            return Unavailable("The engine failed, so the model will be loaded again.", retry_after=5)
        return Unavailable("The model was unloaded.", retry_after=1)

    async def _fetch_prefix(self, job: Job) -> None:
        """Read it from the disk now, so that the engine's thread never waits for one."""
        found = self._prefixes and self._prefixes.best(job.scope, job.prompt[:-1])
        if self._prefixes and found and not found[0].blobs:
            snapshot, length = found
            at_hand = self._stepper.scheduler.slots.longest_common(job.prompt, job.scope)
            if worth_copying(length - at_hand, len(snapshot.tokens)):
                await asyncio.to_thread(self._prefixes.store.fetch, snapshot)

    def forget(self, whose: Whose = everyone) -> Future[None]:
        """Empty their slots: the idle ones now, and the others as their jobs end."""
        done = _promise()

        def clear() -> None:
            try:
                for job in self._stepper.unfinished:
                    if whose(job.scope):
                        job.private = job.forgotten = True
                self._stepper.scheduler.slots.forget(whose)
            finally:
                done.set_result(None)

        return done if self._post(clear) else self._stopped  # as it closes, it saves its slots

    def fail_all(self, message: str) -> None:
        """From any thread, when the process is about to die."""
        if self._loop:
            error = Unavailable(message, retry_after=5)
            self._loop.call_soon_threadsafe(lambda: _deliver([(job, error) for job in self._unfinished]))

    def close(self) -> None:
        """End every job with an error, save the slots, and stop using the context."""
        self._stop_taking_work()
        self._thread.join()

    def _stop_taking_work(self) -> None:
        with self._closing:
            self._closed = True
            self._inbox.put(None)

    def _run(self) -> None:
        try:
            self._work()
        finally:
            self._stopped.set_result(None)

    def _work(self) -> None:
        stepper = self._stepper
        try:
            while self._step():
                pass
        except BaseException:
            log.exception("The engine cannot go on")
            self.broken = True
            self._stop_taking_work()
            for command in iter(self._inbox.get, None):
                with contextlib.suppress(Exception):
                    command()
        stepper.outbox += [(job, self._shutdown_error()) for job in stepper.unfinished]
        self._hand_over()
        if not self.broken:
            for slot in sorted(stepper.scheduler.slots.all, key=lambda slot: -slot.last_used):
                stepper.scheduler.slots.save(slot)

    def _step(self) -> bool:
        """False means stop."""
        try:
            if not self._take_commands():
                return False
            self._stepper.step(self._while_decoding)
        except Exception as error:
            self._stepper.recover(error)
        return True

    def _take_commands(self) -> bool:
        """Wait for work if there is none. False means stop."""
        stepper, scheduler = self._stepper, self._stepper.scheduler
        unsaved = None
        while True:
            if self._inbox.empty():  # not after each of a flood of jobs, which would take their square
                for sequence in [sequence for job, sequence in stepper.unfinished.items() if job.cancelled]:
                    stepper.end(sequence, End("stop"))
                if scheduler.has_work:
                    return True
            if not scheduler.has_work:
                self._publish()
            try:
                command = self._inbox.get(
                    timeout=SAVE_AFTER_SECONDS if unsaved is None else 0 if unsaved else None
                )
            except queue.Empty:
                unsaved = scheduler.slots.idle() if unsaved is None else unsaved
                scheduler.slots.settle(unsaved.pop())  # one at a time: a request may arrive
                continue
            if command is None:
                return False
            command()

    def _while_decoding(self, takes_long: bool) -> None:
        # Only now, so that the event loop writes the last step's tokens while this one decodes.
        if takes_long or time.monotonic() >= self._next_delivery:
            self._publish()
            self._next_delivery = 0 if takes_long else time.monotonic() + DELIVERY_SECONDS

    def _publish(self) -> None:
        stats, scheduler = self.stats, self._stepper.scheduler
        stats.running = sum(not sequence.job.background for sequence in scheduler.running)
        stats.waiting = len(scheduler.waiting)
        stats.cells_used, stats.pauses = scheduler.slots.cells(), scheduler.pauses
        self._hand_over()

    def _hand_over(self) -> None:
        outputs, self._stepper.outbox = self._stepper.outbox, []
        if outputs and self._loop:
            with contextlib.suppress(RuntimeError):  # the loop has closed, so nobody is listening
                self._loop.call_soon_threadsafe(_deliver, outputs)  # one wake-up for them all


def _promise() -> Future[None]:
    future: Future[None] = Future()
    future.set_running_or_notify_cancel()  # so that no one who waits can cancel it
    return future


def _deliver(outputs: list[tuple[Job, Output]]) -> None:
    for job, output in outputs:
        job.deliver(output)
