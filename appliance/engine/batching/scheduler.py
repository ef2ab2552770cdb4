"""Decides what each step decodes. It never calls the model."""

import itertools
import time
from collections import Counter, deque
from dataclasses import dataclass, field

from appliance.engine.batching import checkpoints
from appliance.engine.batching.sampling import Sampler
from appliance.engine.batching.slots import Slot, Slots
from appliance.engine.job import Job, lag_of
from appliance.engine.kv_cache import MIN_REUSE, Chunk, KvCache
from appliance.engine.prefixes.prefix_cache import ModelPrefixes
from appliance.engine.prefixes.snapshot import common_length

# KV cells that a request must find beyond its prompt, so that it is not paused as soon as it starts.
HEADROOM = 64
# A stream has more than one token pending after forced tokens or a rejected draft.
MAX_STREAM_CHUNK = 16
# So few tokens are not worth reading before they are asked for.
MIN_READ_AHEAD = 24


@dataclass(eq=False)
class Sequence:
    """A job's progress. Its tokens outlive its slot, so a paused job resumes where it was."""

    job: Job
    sampler: Sampler
    tokens: list[int]
    limit: int  # on their number, the prompt's included
    has_sampled: bool = False
    marks: set[int] = field(default_factory=set)  # lengths at which to take a checkpoint
    turn_start: int | None = None  # the prompt's end, unless it is known
    slot: Slot | None = None
    furthest: int = 0  # the most that it has had decoded
    # After a failed step it has nothing to do with any cache, drafts nothing, and is alone in its steps.
    cold: bool = False

    @property
    def starts_empty(self) -> bool:
        return self.cold or not self.job.reuses_cache

    @property
    def tokens_left(self) -> int:
        return self.limit - len(self.tokens)

    @property
    def decoded(self) -> int:
        return len(self.slot.tokens) if self.slot else 0

    @property
    def pending(self) -> int:
        return len(self.tokens) - self.decoded

    @property
    def streaming(self) -> bool:
        return self.decoded >= len(self.job.prompt) and self.pending <= MAX_STREAM_CHUNK


Plan = list[tuple[Sequence, Chunk]]


class Scheduler:
    def __init__(
        self,
        kv_cache: KvCache,
        prefixes: ModelPrefixes | None = None,
        checkpoint_bytes: int = checkpoints.DEFAULT_BYTES,
    ) -> None:
        self._kv_cache = kv_cache
        self._waiting: dict[str, deque[Sequence]] = {}
        self._background: list[Sequence] = []  # waiting for the engine to be idle
        self._crowded_out: set[Sequence] = set()  # paused for lack of room, until another request ends
        self._last_turn: dict[str, int] = {}
        self._turns = itertools.count(1)
        self._shortest_first = False
        self._media_went_last = False
        self._steps = itertools.count()
        self.slots = Slots(kv_cache, prefixes, checkpoint_bytes)
        self.running: list[Sequence] = []  # oldest first
        self.starting: Sequence | None = None  # so that a failure can be traced to it
        self.pauses = 0

    @property
    def waiting(self) -> list[Sequence]:
        return [sequence for queue in self._waiting.values() for sequence in queue]

    @property
    def has_work(self) -> bool:
        return bool(self.running or self._waiting or self._background)

    def add(self, sequence: Sequence) -> None:
        if sequence.job.background:
            self._background.append(sequence)
        else:
            self._waiting.setdefault(sequence.job.key, deque()).append(sequence)

    def remove(self, sequence: Sequence) -> None:
        if sequence.slot:
            self._crowded_out.clear()
        self._crowded_out.discard(sequence)
        self._take_out(sequence)

    def _take_out(self, sequence: Sequence) -> None:
        if sequence.slot:
            self.running.remove(sequence)
            self.slots.release(sequence.slot)
            if sequence.job.forgotten:
                self.slots.clear(sequence.slot)
            sequence.slot, sequence.job.running = None, False
        elif sequence.job.background:
            self._background.remove(sequence)
        else:
            queue = self._waiting[sequence.job.key]
            queue.remove(sequence)
            if not queue:
                del self._waiting[sequence.job.key]

    def needless(self) -> Sequence | None:
        """The next background job, if a slot holds nearly all of its prompt already."""
        if self._background and not self.running and not self._waiting:
            sequence = self._background[-1]
            held = self.slots.match(sequence.tokens, sequence.job.scope).reusable
            if len(sequence.tokens) - held < MIN_READ_AHEAD:
                return sequence
        return None

    def plan(self, prompt_budget: int) -> Plan:
        """Take every stream, then fill the batch with prompts: `prompt_budget` tokens if a stream waits.

        A background job runs alone, on the same budget, and gives way to any other.
        """
        self._admit()
        while True:
            plan = self._fill(prompt_budget)
            needed = sum(len(chunk.tokens) for _, chunk in plan)
            if self.slots.cells() + needed <= self._kv_cache.size or not self.make_room():
                self._media_went_last = any(chunk.segment for _, chunk in plan)
                return plan

    def record(self, sequence: Sequence, tokens: list[int]) -> None:
        assert sequence.slot
        sequence.slot.tokens += tokens
        sequence.job.decoded = sequence.decoded
        if tokens[0] < 0:
            sequence.slot.lag += lag_of(tokens)
        if sequence.decoded in sequence.marks and not sequence.cold:
            self.slots.checkpoint(sequence.slot)

    def make_room(self) -> bool:
        """Drop a cached prefix or, failing that, pause the newest request. The oldest always goes on."""
        if self.slots.evict():
            return True
        if len(self.running) < 2:
            return False
        # Started again at once, it would fail again: the window's pool is not in our count.
        self._crowded_out.add(self.running[-1])
        self._pause(self.running[-1])
        self.slots.evict()
        return True

    def _pause(self, sequence: Sequence) -> None:
        self._take_out(sequence)
        self._waiting.setdefault(sequence.job.key, deque()).appendleft(sequence)
        self.pauses += 1

    def _admit(self) -> None:
        if self._waiting and self.running and self.running[0].job.background:
            self._take_out(paused := self.running[0])
            self._background.append(paused)
        if not self.running:
            self._crowded_out.clear()
            if self._background and not self._waiting:
                self._start(self._background[-1])
        while self._waiting:
            held = Counter(sequence.job.key for sequence in self.running)
            keys = sorted(self._waiting, key=lambda key: (held[key], self._last_turn.get(key, 0)))
            if len(self.running) == self._kv_cache.sequences and held[keys[0]]:
                return
            heads = (self._waiting[key][0] for key in keys)
            ready = (head for head in heads if head not in self._crowded_out)
            sequence = next(
                (head for head in ready if head.starts_empty or not self._follows_another(head)), None
            )
            if sequence is None:
                return
            if self._start(sequence):
                continue
            # A key with nothing running does not wait behind one with several.
            greediest, most = held.most_common(1)[0]
            if held[sequence.job.key] or most < 2:
                return
            self._pause(next(s for s in reversed(self.running) if s.job.key == greediest))

    def _follows_another(self, sequence: Sequence) -> bool:
        """Whether a running request is about to decode a prefix that this one can then share."""
        for leader in self.running:
            if leader.streaming or leader.job.scope != sequence.job.scope:
                continue
            common = min(common_length(leader.tokens, sequence.tokens), len(sequence.tokens) - 1)
            ahead = common - leader.decoded
            if ahead >= MIN_REUSE or (ahead > 0 and common in leader.marks):
                if self._kv_cache.needs_checkpoints:
                    leader.marks.add(common)
                return True
        return False

    def _start(self, sequence: Sequence) -> bool:
        if len(self.running) == self._kv_cache.sequences:
            return False
        self.starting, now = sequence, time.perf_counter()
        job, slots = sequence.job, self.slots
        if fits := not self.running or self._has_room(sequence):
            common = slots.longest_common(sequence.tokens, job.scope)
            if sequence.starts_empty:
                slot = slots.acquire_empty(job, saving=not sequence.cold)
            else:
                slot = slots.acquire(sequence.tokens, job)
            slot.turn_start = len(job.prompt) if sequence.turn_start is None else sequence.turn_start
            self._take_out(sequence)
            sequence.slot, job.running = slot, True
            self.running.append(sequence)
            if len(self.running) == 1 and not (self._waiting or job.background or sequence.cold):
                slots.clear_the_way()
            if not job.background:
                self._last_turn[job.key] = next(self._turns)
            if common - sequence.decoded >= MIN_REUSE and self._kv_cache.needs_checkpoints:
                sequence.marks.add(common)  # two prompts part ways here, so a third may well
            if job.cached_tokens is None:
                job.cached_tokens, job.timing.started = min(sequence.decoded, len(job.prompt)), now
        self.starting = None
        return fits

    def _has_room(self, sequence: Sequence) -> bool:
        match = None if sequence.starts_empty else self.slots.match(sequence.tokens, sequence.job.scope)
        promised = self.slots.cells(busy_only=True) + sum(other.pending for other in self.running)
        shared = match.reusable if match and match.source.busy else 0
        growth = min(HEADROOM, sequence.tokens_left)
        return promised + len(sequence.tokens) - shared + growth <= self._kv_cache.size

    def _whose_step(self) -> list[Sequence]:
        """Each cold sequence has steps of its own, so that a second failure shows whose it is."""
        groups = [[sequence] for sequence in self.running if sequence.cold]
        if others := [sequence for sequence in self.running if not sequence.cold]:
            groups.append(others)
        return groups[next(self._steps) % len(groups)]

    def _fill(self, prompt_budget: int) -> Plan:
        """A batch holds either tokens or one segment, so the two take turns."""
        group = self._whose_step()
        at_media = [sequence for sequence in group if sequence.decoded in sequence.job.segments]
        if at_media and not (self._media_went_last and len(at_media) < len(group)):
            first = at_media[0]
            assert first.slot
            segment = first.job.segments[first.decoded]
            return [(first, Chunk(first.slot.sequence, first.slot.position, segment.tokens, 0, segment))]
        streams = [sequence for sequence in group if sequence.streaming]
        plan: Plan = []
        room = self._kv_cache.batch_size
        for index, sequence in enumerate(streams, 1):
            chunk = self._chunk(sequence, room - (len(streams) - index))
            plan.append((sequence, chunk))
            room -= len(chunk.tokens)
        if any(sequence.streaming or sequence.job.background for sequence in self.running):
            room = min(room, prompt_budget if streams else max(prompt_budget, MIN_REUSE))
        prompts = [sequence for sequence in group if not sequence.streaming and sequence not in at_media]
        # By turns, so that a long prompt neither blocks short ones nor is starved by them.
        self._shortest_first = not self._shortest_first
        if self._shortest_first:
            prompts.sort(key=lambda sequence: sequence.pending)
        for sequence in prompts:
            if room <= 0:
                break
            chunk = self._chunk(sequence, room)
            plan.append((sequence, chunk))
            room -= len(chunk.tokens)
        return plan

    @staticmethod
    def _chunk(sequence: Sequence, most: int) -> Chunk:
        assert sequence.slot
        start = sequence.decoded
        stops = (stop for stop in (*sequence.marks, *sequence.job.segments) if stop > start)
        end = min(start + most, len(sequence.tokens), *stops)
        samples = end == len(sequence.tokens) and not sequence.job.background
        return Chunk(sequence.slot.sequence, sequence.slot.position, sequence.tokens[start:end], int(samples))
