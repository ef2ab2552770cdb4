"""The thread that owns a context. Each step is plan, decode, record."""

import asyncio
import contextlib
import logging
import queue
import threading
import time
from collections.abc import AsyncGenerator
from dataclasses import dataclass

from appliance.engine.job import End, Job, Logits, Output, Token
from appliance.engine.llama import aborts
from appliance.engine.llama.context import Context
from appliance.engine.llama.model import Vocabulary
from appliance.engine.sampling import Sampler
from appliance.engine.scheduler import Plan, Scheduler, Sequence
from appliance.errors import ApplianceError, Unavailable

log = logging.getLogger(__name__)

# How long a prompt chunk may hold up the streams that share its step.
LONGEST_STALL_SECONDS = 0.15
SMALLEST_CHUNK = 32


@dataclass
class EngineStats:
    """Written by the engine's thread, read by any."""

    steps: int = 0
    prefilled_tokens: int = 0
    generated_tokens: int = 0
    pauses: int = 0
    running: int = 0
    waiting: int = 0
    cells_used: int = 0


class Engine:
    def __init__(self, context: Context, vocabulary: Vocabulary) -> None:
        self.vocabulary = vocabulary
        self.context_size = context.size
        self.stats = EngineStats()
        self._context = context
        self._scheduler = Scheduler(context)
        self._loop: asyncio.AbstractEventLoop | None = None
        self._inbox: queue.SimpleQueue[Job | None] = queue.SimpleQueue()
        self._outbox: list[tuple[Job, Output]] = []
        self._prompt_budget = 2 * SMALLEST_CHUNK
        self._closed = False
        self._unfinished: set[Job] = set()
        self._thread = threading.Thread(target=self._run, name="engine", daemon=True)
        self._thread.start()
        aborts.listeners.add(self)

    async def generate(self, job: Job) -> AsyncGenerator[Token | End]:
        """The job's tokens, then its End. Closing this early frees its slot at the next step."""
        if self._closed:
            raise Unavailable("The model was unloaded.", retry_after=1)
        self._loop = asyncio.get_running_loop()
        outputs: asyncio.Queue[Output] = asyncio.Queue()
        job.deliver = outputs.put_nowait
        self._unfinished.add(job)
        self._inbox.put(job)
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

    def fail_all(self, message: str) -> None:
        """From any thread, when the process is about to die."""
        if self._loop:
            error = Unavailable(message, retry_after=5)
            self._loop.call_soon_threadsafe(lambda: _deliver([(job, error) for job in self._unfinished]))

    def close(self) -> None:
        """End every job with an error, and stop using the context."""
        self._closed = True
        self._inbox.put(None)
        self._thread.join()

    def _run(self) -> None:
        while self._take_jobs():
            try:
                self._step()
            except Exception as error:
                log.exception("A step failed")
                failure = error if isinstance(error, ApplianceError) else ApplianceError("The engine failed.")
                for sequence in list(self._scheduler.running):
                    self._end(sequence, failure)
                for slot in self._scheduler.slots.all:  # a failed step may have been half applied
                    self._scheduler.slots.clear(slot)
        for sequence in self._scheduler.running + self._scheduler.waiting:
            self._end(sequence, Unavailable("The model was unloaded.", retry_after=1))
        self._publish()

    def _take_jobs(self) -> bool:
        """Wait for work if there is none. False means stop."""
        scheduler = self._scheduler
        for sequence in scheduler.running + scheduler.waiting:
            if sequence.job.cancelled:
                scheduler.remove(sequence)
        while not (scheduler.has_work and self._inbox.empty()):
            if not scheduler.has_work:
                self._publish()
            if (job := self._inbox.get()) is None:
                return False
            if not job.cancelled:
                scheduler.add(self._sequence_for(job))
        return True

    def _sequence_for(self, job: Job) -> Sequence:
        ends = self.vocabulary.end_tokens
        banned = [*self.vocabulary.suppressed, *(ends if job.sampling.ignore_eos else ())]
        sequence = Sequence(job, Sampler(job, banned), list(job.prompt))
        if self._context.needs_checkpoints:
            # Later prompts branch off where a message ends: after the system prompt, and before the
            # reply, which templates rewrite (to drop its thinking) when it comes back as history.
            boundaries = [index + 1 for index, token in enumerate(job.prompt[:-1]) if token in ends]
            sequence.marks = {*boundaries[:1], *boundaries[-1:]} or {len(job.prompt) - 8}
        return sequence

    def _step(self) -> None:
        plan = self._scheduler.plan(self._prompt_budget)
        # Only now, so that the event loop writes the last step's tokens while this one decodes.
        self._publish()
        started = time.perf_counter()
        rows = self._context.decode([chunk for _, chunk in plan])
        if rows is None:  # sliding-window layers have a smaller pool of their own
            if not self._scheduler.make_room():
                raise ApplianceError("The context has no room for this request.")
            return
        self._adapt_budget(plan, time.perf_counter() - started)
        self.stats.steps += 1
        logits = iter(rows)
        for sequence, chunk in plan:
            if sequence.pending > 1 or not sequence.generated:
                self.stats.prefilled_tokens += len(chunk.tokens)
            self._scheduler.record(sequence, chunk)
            if chunk.outputs:
                self._advance(sequence, next(logits))

    def _adapt_budget(self, plan: Plan, seconds: float) -> None:
        size = sum(len(chunk.tokens) for _, chunk in plan)
        if size >= self._prompt_budget:
            affordable = int(size * LONGEST_STALL_SECONDS / max(seconds, 1e-6))
            self._prompt_budget = min(max(affordable, SMALLEST_CHUNK), self._context.batch_size)

    def _advance(self, sequence: Sequence, logits: Logits) -> None:
        try:
            token = sequence.sampler.sample(logits)
        except ApplianceError as error:
            self._end(sequence, error)
            return
        sequence.tokens.append(token.id)
        self.stats.generated_tokens += 1
        self._outbox.append((sequence.job, token))
        constraint = sequence.job.constraint
        if token.id in self.vocabulary.end_tokens or (constraint and constraint.complete):
            self._end(sequence, End("stop"))
        elif (
            sequence.generated >= sequence.job.sampling.max_tokens
            or len(sequence.tokens) >= self.context_size
        ):
            self._end(sequence, End("length"))

    def _end(self, sequence: Sequence, outcome: End | Exception) -> None:
        self._scheduler.remove(sequence)
        self._outbox.append((sequence.job, outcome))

    def _publish(self) -> None:
        stats, scheduler = self.stats, self._scheduler
        stats.running, stats.waiting = len(scheduler.running), len(scheduler.waiting)
        stats.cells_used, stats.pauses = scheduler.slots.cells(), scheduler.pauses
        if self._outbox and self._loop:
            with contextlib.suppress(RuntimeError):  # the loop has closed, so nobody is listening
                self._loop.call_soon_threadsafe(_deliver, self._outbox)  # one wake-up for the whole batch
            self._outbox = []


def _deliver(outputs: list[tuple[Job, Output]]) -> None:
    for job, output in outputs:
        job.deliver(output)
