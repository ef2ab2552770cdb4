"""One step of the engine: plan, decode, record. And what follows when a step fails."""

import logging
import time
from collections.abc import Callable
from collections.abc import Sequence as Rows
from dataclasses import dataclass

from appliance.engine.batching import checkpoints
from appliance.engine.batching.pacing import Pacer, WholeBatches
from appliance.engine.batching.sampling import ChainSampler, Sampler
from appliance.engine.batching.scheduler import Plan, Scheduler, Sequence
from appliance.engine.batching.watchdog import Watchdog
from appliance.engine.drafting.speculator import Drafts, Speculator
from appliance.engine.job import End, Job, Output, Row, Token
from appliance.engine.kv_cache import Checkpoint, Chunk, passes
from appliance.engine.llama.context import Context
from appliance.engine.llama.model import Vocabulary
from appliance.engine.prefixes.prefix_cache import ModelPrefixes
from appliance.errors import ApplianceError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class StepOptions:
    checkpoint_bytes: int = checkpoints.DEFAULT_BYTES
    whole_batches: bool = False


class Stepper:
    def __init__(
        self,
        context: Context,
        vocabulary: Vocabulary,
        prefixes: ModelPrefixes | None = None,
        speculator: Speculator | None = None,
        options: StepOptions | None = None,
    ) -> None:
        self.stats = context.stats
        self.outbox: list[tuple[Job, Output]] = []
        # The record of what is still to end. Unlike the scheduler's queues, no failure can leave it wrong.
        self.unfinished: dict[Job, Sequence] = {}
        self._context = context
        self._vocabulary = vocabulary
        self._prefixes = prefixes
        self._speculator = speculator
        self._options = options = options or StepOptions()
        self._pacer = (WholeBatches if options.whole_batches else Pacer)(context.batch_size)
        self._start_afresh()

    def _start_afresh(self) -> None:
        self.scheduler = Scheduler(self._context, self._prefixes, self._options.checkpoint_bytes)
        self.scheduler.pauses = self.stats.pauses
        self._watchdog = Watchdog(self._context)
        self._stepping: list[Sequence] = []

    def add(self, job: Job) -> None:
        try:
            sequence = self._sequence_for(job)
        except Exception as error:
            self.outbox.append((job, _reported(error)))
            return
        self.unfinished[job] = sequence
        self.scheduler.add(sequence)

    def _sequence_for(self, job: Job) -> Sequence:
        if not 0 < len(job.prompt) < self._context.size:
            raise ApplianceError("The context has no room for this request.")
        ends = self._vocabulary.end_tokens
        banned = [*self._vocabulary.suppressed, *(ends if job.sampling.ignore_eos else ())]
        limit = min(len(job.prompt) + job.sampling.max_tokens, self._context.size)
        sampler = ChainSampler(job, banned, self._vocabulary) if job.sampling.chain else Sampler(job, banned)
        sequence = Sequence(job, sampler, list(job.prompt), limit)
        marks, sequence.turn_start = checkpoints.branches(job, ends)
        if self._context.needs_checkpoints:
            sequence.marks = marks
        sequence.tokens += sequence.sampler.take_forced(sequence.tokens_left - 1)  # decoded with the prompt
        return sequence

    def end(self, sequence: Sequence, outcome: End | Exception) -> None:
        self._conclude(sequence, outcome)
        self.scheduler.remove(sequence)

    def _conclude(self, sequence: Sequence, outcome: End | Exception) -> None:
        del self.unfinished[sequence.job]
        self.outbox.append((sequence.job, outcome))

    def recover(self, error: Exception) -> None:
        """After a failed step, which may have been half applied. Raises if the context is beyond use.

        Those who were in the step are tried again, cold. One that fails even so is the one at fault.
        """
        self.stats.failed_steps += 1
        failure, scheduler = _reported(error), self.scheduler
        involved = [scheduler.starting] if scheduler.starting else self._stepping or scheduler.running
        involved = [s for s in involved or self.unfinished.values() if s.job in self.unfinished]
        if involved and all(sequence.cold for sequence in involved):
            self._conclude(involved[-1], failure)
        for sequence in involved:
            sequence.cold = True
        self._start_afresh()
        self._context.reset()
        if self._speculator:
            self._speculator.reset()
        for sequence in list(self.unfinished.values()):
            sequence.slot, sequence.job.running = None, False
            if sequence.job.background:
                self._conclude(sequence, failure)
            else:
                self.scheduler.add(sequence)

    def step(self, meanwhile: Callable[[bool], None]) -> None:
        """`meanwhile` is the host's work for each pass. It hears whether that reads a prompt."""
        started = time.perf_counter()
        scheduler, context = self.scheduler, self._context
        self._stepping = []
        if needless := scheduler.needless():
            self.end(needless, End("stop"))
            return
        plan = scheduler.plan(self._pacer.budget(any(s.streaming for s in scheduler.running)))
        self._stepping = [sequence for sequence, _ in plan]
        prompt_tokens = sum(len(chunk.tokens) for sequence, chunk in plan if not sequence.streaming)
        planned = time.perf_counter()
        drafts = self._draft(plan)
        chunks = [_with_guess(chunk, drafts.guesses.get(sequence, [])) for sequence, chunk in plan]
        accepted: dict[Sequence, int] = {}
        for indices in passes(chunks, context.ubatch_size, equal_lengths=context.is_recurrent):
            if not self._pass([(plan[i][0], chunks[i]) for i in indices], accepted, meanwhile):
                break
        else:
            seconds = time.perf_counter() - planned
            self._pacer.observe(prompt_tokens, seconds)
            self.stats.steps += 1
            if self._speculator:
                self._speculator.observe(drafts, accepted, seconds)
        self.stats.step_seconds += time.perf_counter() - started
        self._stepping = []

    def _draft(self, plan: Plan) -> Drafts:
        if not self._speculator or not all(s.streaming and s.pending == 1 and not s.cold for s, _ in plan):
            return Drafts()
        room = min(self._context.size - self.scheduler.slots.cells(), self._context.ubatch_size) - len(plan)
        return self._speculator.propose([sequence for sequence, _ in plan], room)

    def _pass(self, part: Plan, accepted: dict[Sequence, int], meanwhile: Callable[[bool], None]) -> bool:
        """Decodes and records it, unless there is no room."""
        context = self._context
        earlier = {s: self._state_before(chunk) for s, chunk in part}
        takes_long = not all(sequence.streaming for sequence, _ in part)
        # Only a card lets `launch` return early, and even then not with weights in RAM.
        if not (overlaps := context.on_card and not takes_long):
            meanwhile(takes_long)
        if not context.launch([chunk for _, chunk in part]):
            self._refused(*part[0])
            return False
        if overlaps:
            meanwhile(takes_long)
        rows, first = context.collect(), 0
        for sequence, chunk in part:
            own, first = rows[first : first + chunk.outputs], first + chunk.outputs
            accepted[sequence] = self._record(sequence, chunk, own, earlier.pop(sequence))
        return True

    def _refused(self, sequence: Sequence, chunk: Chunk) -> None:
        """Sliding-window layers have a smaller pool of their own."""
        self._watchdog.refused()
        if chunk.segment and sequence.slot:  # some of it may have gone in
            self.scheduler.slots.restart(sequence.slot)
        if not self.scheduler.make_room():
            raise ApplianceError("The context has no room for this request.")

    def _state_before(self, chunk: Chunk) -> Checkpoint | None:
        """A copy to go back to after a miss, where llama.cpp cannot roll the state back itself."""
        context = self._context
        needed = context.is_recurrent and chunk.outputs - 1 > context.rollback
        return context.checkpoint(chunk.sequence) if needed else None

    def _record(self, sequence: Sequence, chunk: Chunk, rows: Rows[Row], earlier: Checkpoint | None) -> int:
        """Sample from each row for as long as the guesses hold. Returns how many did."""
        assert sequence.slot
        if sequence.job.background:
            self.stats.read_ahead_tokens += len(chunk.tokens)
        elif not sequence.streaming:
            self.stats.prefilled_tokens += len(chunk.tokens)
        real = len(chunk.tokens) - max(chunk.outputs - 1, 0)
        guess, accepted = chunk.tokens[real:], 0
        for row in rows:
            before = len(sequence.tokens)
            if outcome := self._advance(sequence, row):
                self._conclude(sequence, outcome)
            if outcome or sequence.tokens[before:] != guess[accepted : accepted + 1]:
                break
            accepted += 1
        self.stats.drafted_tokens += len(guess)
        self.stats.accepted_tokens += accepted
        missed = accepted < len(guess)
        if not (missed and earlier):
            self.scheduler.record(sequence, chunk.tokens[: real + accepted])
        if missed:
            self.scheduler.slots.take_back(sequence.slot, earlier)
        self._watchdog.decoded(sequence, len(chunk.tokens), sampled=len(rows) > 0)
        if sequence.job.background and not sequence.pending:
            self._conclude(sequence, End("stop"))
        if sequence.job not in self.unfinished:
            self.scheduler.remove(sequence)
        return accepted

    def _advance(self, sequence: Sequence, row: Row) -> End | Exception | None:
        job, tokens = sequence.job, sequence.tokens
        try:
            token = sequence.sampler.sample(row)
            ended = token.id in self._vocabulary.end_tokens
            forced = [] if ended else sequence.sampler.take_forced(sequence.tokens_left - 1)
            ended = ended or bool(job.constraint and job.constraint.complete)
        except Exception as error:  # its own sampler or grammar, so nobody else is concerned
            return _reported(error)
        opening = tokens[len(job.prompt) :] if not sequence.has_sampled else []
        job.timing.last_token = time.perf_counter()
        if sequence.has_sampled:
            job.timing.tokens += 1 + len(forced)
        else:
            job.timing.first_token = job.timing.last_token
        sequence.has_sampled = True
        tokens += [token.id, *forced]
        self.outbox += [(job, output) for output in (*map(Token, opening), token, *map(Token, forced))]
        self.stats.forced_tokens += len(opening) + len(forced)
        self.stats.generated_tokens += len(opening) + len(forced) + 1
        if ended:
            return End("stop")
        return End("length") if sequence.tokens_left <= 0 else None


def _reported(error: Exception) -> ApplianceError:
    """Logs it, and returns what a client may be told."""
    log.error("A step failed", exc_info=error)
    return error if isinstance(error, ApplianceError) else ApplianceError("The engine failed.")


def _with_guess(chunk: Chunk, guess: list[int]) -> Chunk:
    return chunk._replace(tokens=chunk.tokens + guess, outputs=chunk.outputs + len(guess)) if guess else chunk
