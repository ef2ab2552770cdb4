"""Decides what each step decodes. It never calls the model."""

import itertools
from collections import Counter, deque
from dataclasses import dataclass, field

from appliance.engine.job import Job, lag_of
from appliance.engine.memory import Chunk, Memory
from appliance.engine.prefixes.snapshot import common_length
from appliance.engine.prefixes.store import Shelf
from appliance.engine.sampling import Sampler
from appliance.engine.slots import Slot, Slots

# Room that a request must find beyond its prompt, so that it is not paused as soon as it starts.
HEADROOM = 64
# A shorter prefix is not worth waiting for, or a checkpoint.
WORTH_SHARING = 32
# A stream has more than one token pending after forced tokens or a rejected draft.
LONGEST_STREAM_CHUNK = 16


@dataclass(eq=False)
class Sequence:
    """A job's progress. Its tokens outlive its slot, so a paused job resumes where it was."""

    job: Job
    sampler: Sampler
    tokens: list[int]
    limit: int  # on their number, the prompt's included
    has_sampled: bool = False
    marks: set[int] = field(default_factory=set)  # lengths at which to take a checkpoint
    slot: Slot | None = None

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
        return self.decoded >= len(self.job.prompt) and self.pending <= LONGEST_STREAM_CHUNK


Plan = list[tuple[Sequence, Chunk]]


class Scheduler:
    def __init__(self, memory: Memory, shelf: Shelf | None = None) -> None:
        self._memory = memory
        self._waiting: dict[str, deque[Sequence]] = {}
        self._last_turn: dict[str, int] = {}
        self._turns = itertools.count(1)
        self._shortest_first = False
        self._media_went_last = False
        self.slots = Slots(memory, shelf)
        self.running: list[Sequence] = []  # oldest first
        self.pauses = 0

    @property
    def waiting(self) -> list[Sequence]:
        return [sequence for queue in self._waiting.values() for sequence in queue]

    @property
    def has_work(self) -> bool:
        return bool(self.running or self._waiting)

    def add(self, sequence: Sequence) -> None:
        self._waiting.setdefault(sequence.job.key, deque()).append(sequence)

    def remove(self, sequence: Sequence) -> None:
        if sequence.slot:
            self.running.remove(sequence)
            self.slots.release(sequence.slot)
            sequence.slot, sequence.job.running = None, False
        else:
            queue = self._waiting[sequence.job.key]
            queue.remove(sequence)
            if not queue:
                del self._waiting[sequence.job.key]

    def plan(self, prompt_budget: int) -> Plan:
        """Seat every stream, then fill the batch with prompts: `prompt_budget` tokens if a stream waits."""
        self._admit()
        while True:
            plan = self._fill(prompt_budget)
            needed = sum(len(chunk.tokens) for _, chunk in plan)
            if self.slots.cells() + needed <= self._memory.size or not self.make_room():
                self._media_went_last = any(chunk.segment for _, chunk in plan)
                return plan

    def record(self, sequence: Sequence, tokens: list[int]) -> None:
        assert sequence.slot
        sequence.slot.tokens += tokens
        if tokens[0] < 0:
            sequence.slot.lag += lag_of(tokens)
        if sequence.decoded in sequence.marks:
            self.slots.checkpoint(sequence.slot)

    def make_room(self) -> bool:
        """Drop a cached prefix or, failing that, pause the newest request. The oldest always goes on."""
        if self.slots.evict():
            return True
        if len(self.running) < 2:
            return False
        self._pause(self.running[-1])
        self.slots.evict()
        return True

    def _pause(self, sequence: Sequence) -> None:
        self.remove(sequence)
        self._waiting.setdefault(sequence.job.key, deque()).appendleft(sequence)
        self.pauses += 1

    def _admit(self) -> None:
        while self._waiting:
            seats = Counter(sequence.job.key for sequence in self.running)
            keys = sorted(self._waiting, key=lambda key: (seats[key], self._last_turn.get(key, 0)))
            if len(self.running) == self._memory.sequences and seats[keys[0]]:
                return
            heads = (self._waiting[key][0] for key in keys)
            sequence = next((head for head in heads if not self._follows_another(head)), None)
            if sequence is None:
                return
            if self._seat(sequence):
                continue
            # A key with nothing running does not wait behind one with several.
            greediest, most = seats.most_common(1)[0]
            if seats[sequence.job.key] or most < 2:
                return
            self._pause(next(s for s in reversed(self.running) if s.job.key == greediest))

    def _follows_another(self, sequence: Sequence) -> bool:
        """Whether a running request is about to decode a prefix that this one can then share."""
        for leader in self.running:
            if leader.streaming or leader.job.scope not in (None, sequence.job.scope):
                continue
            common = min(common_length(leader.tokens, sequence.tokens), len(sequence.tokens) - 1)
            ahead = common - leader.decoded
            if ahead >= WORTH_SHARING or (ahead > 0 and common in leader.marks):
                if self._memory.needs_checkpoints:
                    leader.marks.add(common)
                return True
        return False

    def _seat(self, sequence: Sequence) -> bool:
        if len(self.running) == self._memory.sequences:
            return False
        scope = sequence.job.scope
        match = self.slots.match(sequence.tokens, scope)
        promised = self.slots.cells(busy_only=True) + sum(other.pending for other in self.running)
        shared = match.reusable if match.source.busy else 0
        growth = min(HEADROOM, sequence.tokens_left)
        if self.running and promised + len(sequence.tokens) - shared + growth > self._memory.size:
            return False
        self.remove(sequence)
        shelved = self.slots.acquire_from_shelf(sequence.tokens, scope, match.reusable)
        # Looking there may have evicted the match.
        sequence.slot = shelved or self.slots.acquire(self.slots.match(sequence.tokens, scope), scope)
        if not self.running and not self._waiting:
            self.slots.clear_the_way()
        self.running.append(sequence)
        sequence.job.running = True
        self._last_turn[sequence.job.key] = next(self._turns)
        if match.common - sequence.decoded >= WORTH_SHARING and self._memory.needs_checkpoints:
            sequence.marks.add(match.common)  # two prompts part ways here, so a third may well
        if sequence.job.cached_tokens is None:
            sequence.job.cached_tokens = min(sequence.decoded, len(sequence.job.prompt))
        return True

    def _fill(self, prompt_budget: int) -> Plan:
        """A batch holds either tokens or one segment, so the two take turns."""
        at_media = [sequence for sequence in self.running if sequence.decoded in sequence.job.segments]
        if at_media and not (self._media_went_last and len(at_media) < len(self.running)):
            first = at_media[0]
            assert first.slot
            segment = first.job.segments[first.decoded]
            return [(first, Chunk(first.slot.sequence, first.slot.position, segment.tokens, 0, segment))]
        streams = [sequence for sequence in self.running if sequence.streaming]
        plan: Plan = []
        room = self._memory.batch_size
        for index, sequence in enumerate(streams, 1):
            chunk = self._chunk(sequence, room - (len(streams) - index))
            plan.append((sequence, chunk))
            room -= len(chunk.tokens)
        if streams:
            room = min(room, prompt_budget)
        prompts = [
            sequence for sequence in self.running if not sequence.streaming and sequence not in at_media
        ]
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
        slot = sequence.slot
        return Chunk(
            slot.sequence, slot.position, sequence.tokens[start:end], int(end == len(sequence.tokens))
        )
