"""Tracks what each of the context's sequences holds, and reuses it for new prompts.

A slot keeps its tokens when its request ends, until the room is needed. Then they go to the cache.
"""

import itertools
import logging
from array import array
from dataclasses import dataclass, field
from typing import NamedTuple

from appliance.engine.batching import checkpoints
from appliance.engine.job import Job, lag_of
from appliance.engine.kv_cache import MIN_REUSE, Checkpoint, KvCache
from appliance.engine.prefixes.prefix_cache import ModelPrefixes
from appliance.engine.prefixes.snapshot import Snapshot, common_length
from appliance.system.scopes import Whose

log = logging.getLogger(__name__)

MIN_SNAPSHOT = 128
IDLE_CELLS = 256


@dataclass(eq=False)
class Slot:
    sequence: int
    tokens: list[int] = field(default_factory=list)
    lag: int = 0  # tokens that take no position
    busy: bool = False
    scope: str = ""
    private: bool = False
    last_used: int = 0
    turn_start: int = 0  # a prompt that agrees this far belongs to the same conversation
    checkpoints: dict[int, Checkpoint] = field(default_factory=dict)  # by length
    # Where each stretch of cells starts, and its identity. Slots that share cells share identities.
    stretches: list[tuple[int, int]] = field(default_factory=list)

    @property
    def position(self) -> int:
        return len(self.tokens) - self.lag


class Match(NamedTuple):
    source: Slot
    reusable: int
    common: int  # more than `reusable` when no checkpoint stands there


def worth_copying(gained: int, held: int) -> bool:
    """Whether to copy a state of `held` tokens to save decoding `gained`. A copy is far cheaper per token."""
    return gained >= max(MIN_REUSE, held // 64)


class Slots:
    def __init__(self, kv_cache: KvCache, prefixes: ModelPrefixes | None, checkpoint_bytes: int) -> None:
        self._prefixes = prefixes
        self._kv_cache = kv_cache
        self._checkpoint_bytes = checkpoint_bytes
        self._counter = itertools.count(1)
        self.all = [Slot(sequence) for sequence in range(kv_cache.sequences)]

    def idle(self) -> list[Slot]:
        """Least recently used first; empty ones before all."""
        return sorted((s for s in self.all if not s.busy), key=lambda s: (bool(s.tokens), s.last_used))

    def cells(self, *, busy_only: bool = False) -> int:
        """Cells in use, counting shared ones once."""
        sizes: dict[int, int] = {}
        for slot in self.all:
            if slot.busy or not busy_only:
                end = len(slot.tokens)
                for start, identity in reversed(slot.stretches):
                    sizes[identity] = max(sizes.get(identity, 0), end - start)
                    end = start
        return sum(sizes.values())

    def longest_common(self, tokens: list[int], scope: str) -> int:
        """Whether or not it can be reused. From another thread, it is a hint."""
        usable = (slot for slot in self.all if slot.scope == scope)
        return max((common_length(slot.tokens, tokens[:-1]) for slot in usable), default=0)

    def match(self, tokens: list[int], scope: str) -> Match:
        """The slot that saves most work. The last token is always decoded again, for its logits."""
        matches = (self._match(s, tokens) if s.scope == scope else Match(s, 0, 0) for s in self.all)
        return max(matches, key=lambda m: (m.reusable, not m.source.busy, m.common, -len(m.source.tokens)))

    def _match(self, slot: Slot, tokens: list[int]) -> Match:
        common = min(common_length(slot.tokens, tokens), len(tokens) - 1)
        if not common or self._can_cut(slot, common):
            return Match(slot, common, common)
        return Match(slot, max((n for n in slot.checkpoints if n <= common), default=0), common)

    def _can_cut(self, slot: Slot, length: int) -> bool:
        if length == len(slot.tokens):
            return True
        position = self._kv_cache.earliest_cut(slot.sequence)
        return length >= (position and position + slot.lag)

    def acquire(self, tokens: list[int], job: Job) -> Slot:
        """A slot holding as much of these tokens as could be found. One must be idle."""
        match = self.match(tokens, job.scope)
        if restored := self._restore(tokens, job.scope, match.reusable):
            # Not the length that the snapshot promised: only what came back counts.
            return self._take(restored, self._match(restored, tokens).reusable, job)
        source, length, _ = match = self.match(tokens, job.scope)  # looking there may have evicted it
        if _continues(match, job):
            return self._take(source, length, job)
        self.save(slot := self.idle()[0])
        if slot is not source:
            self.clear(slot)
            while length and not self._fork(source, slot, length):
                self.clear(slot)
                if not self.evict(but=source):
                    break
        return self._take(slot, min(length, len(slot.tokens)), job)

    def acquire_empty(self, job: Job, *, saving: bool) -> Slot:
        slot = self.idle()[0]
        if saving:
            self.save(slot)
        return self._take(slot, 0, job)

    def _take(self, slot: Slot, length: int, job: Job) -> Slot:
        rewound = True
        if length and not self._can_cut(slot, length):
            state = slot.checkpoints[length] = slot.checkpoints.pop(length)  # now the most recently used
            rewound = self._kv_cache.rewind(slot.sequence, state)
        if not (rewound and self._cut(slot, length)):
            self.clear(slot)
        slot.stretches.append((len(slot.tokens), next(self._counter)))
        slot.busy, slot.scope, slot.private = True, job.scope, job.private
        return slot

    def _fork(self, source: Slot, slot: Slot, length: int) -> bool:
        """Share the source's cells, but copy the layers that forget.

        llama.cpp never recycles a window's cell that two sequences hold, so its pool would fill for good.
        Nor can it roll a shared recurrent state back.
        """
        kv_cache, state = self._kv_cache, source.checkpoints.get(length)
        if kv_cache.needs_checkpoints and state is None and length == len(source.tokens):
            state = kv_cache.checkpoint(source.sequence)
        kv_cache.share(source.sequence, slot.sequence)
        slot.tokens, slot.stretches = source.tokens[:length], list(source.stretches)
        slot.checkpoints = dict(source.checkpoints)
        if not kv_cache.needs_checkpoints:
            return self._cut(slot, length)
        if state is None:  # the window still reaches back that far
            if not self._cut(slot, length):
                return False
            state = kv_cache.checkpoint(slot.sequence)
        if not (kv_cache.rewind(slot.sequence, state) and self._cut(slot, length)):
            return False
        source.checkpoints[length] = state
        self._keep(slot, state)
        return True

    def _restore(self, tokens: list[int], scope: str, at_hand: int) -> Slot | None:
        """A slot holding a saved prefix, if one beats the `at_hand` tokens that a slot offers."""
        if not (self._prefixes and (found := self._prefixes.best(scope, tokens[:-1], in_ram=True))):
            return None
        snapshot, length = found
        blobs, size = snapshot.blobs, len(snapshot.tokens)
        if (
            not (blobs and worth_copying(length - at_hand, size))
            or self.cells(busy_only=True) + size > self._kv_cache.size
        ):
            return None
        self.save(slot := self.idle()[0])
        self.clear(slot)
        while self.cells() + size > self._kv_cache.size and self.evict():
            pass
        # Sliding-window layers have a pool of their own, which may be full when the main one is not.
        while not (restored := self._kv_cache.restore(slot.sequence, blobs[0])):
            self.clear(slot)
            if not (self._kv_cache.needs_checkpoints and self.evict()):
                break
        # Beside running requests, a failure may only mean that they fill that pool.
        self._prefixes.store.used(snapshot, worked=restored or self.cells() > 0)
        if not restored:
            return None
        slot.tokens, slot.stretches = list(snapshot.tokens), [(0, next(self._counter))]
        slot.lag = lag_of(slot.tokens)
        slot.checkpoints = dict(zip(snapshot.marks, blobs[1:], strict=True))
        return slot

    def save(self, slot: Slot, *, evicted: bool = True) -> bool:
        """Copy the slot's state out, unless that is of no use. Returns whether the cache now has it."""
        prefixes, size = self._prefixes, len(slot.tokens)
        if not prefixes or size < MIN_SNAPSHOT:
            return False
        found = prefixes.best(slot.scope, slot.tokens)
        if found and size - found[1] < MIN_REUSE:
            return True
        # A saved state holds no more of the layers that forget than its last token needs.
        earliest_cut = size if self._kv_cache.needs_checkpoints else 0
        marks = checkpoints.by_worth(slot)[-checkpoints.MAX_PER_SNAPSHOT :]
        snapshot = Snapshot(prefixes.model, slot.scope, array("i", slot.tokens), earliest_cut, marks)
        snapshot.private = slot.private
        kept = [slot.checkpoints[mark] for mark in marks]
        room = prefixes.store.room_for(snapshot, evicted=evicted) - sum(map(len, kept))
        try:
            state = self._kv_cache.save(slot.sequence, room) if room > 0 else None
            blobs = [state, *map(self._kv_cache.on_host, kept)] if state else []
        except Exception as error:  # no request should fail for this
            log.warning("A prompt of %d tokens was not kept: %r", size, error)
            return False
        if blobs:
            snapshot.blobs = blobs
            prefixes.store.add(snapshot)
        return bool(blobs)

    def settle(self, slot: Slot) -> None:
        """Make, while nobody waits, the copies that its next request would otherwise wait for."""
        for checkpoint in slot.checkpoints.values():
            self._kv_cache.on_host(checkpoint)
        self.save(slot, evicted=False)

    def clear_the_way(self) -> None:
        """Attention runs over every cell in the pool, so idle prefixes slow a request that is alone."""
        if (
            self._prefixes
            and self._prefixes.store.ram_bytes
            and self.cells() - self.cells(busy_only=True) > IDLE_CELLS
        ):
            for slot in self.idle():
                if self.save(slot):
                    self.clear(slot)

    def _cut(self, slot: Slot, length: int) -> bool:
        del slot.tokens[length:]
        slot.lag = lag_of(slot.tokens)
        slot.stretches = [stretch for stretch in slot.stretches if stretch[0] < length]
        slot.checkpoints = {n: state for n, state in slot.checkpoints.items() if n <= length}
        return self._kv_cache.cut(slot.sequence, slot.position)

    def take_back(self, slot: Slot, earlier: Checkpoint | None) -> None:
        """Drop whatever was decoded beyond the slot's tokens. `earlier` is a checkpoint at their end."""
        rewound = earlier is None or self._kv_cache.rewind(slot.sequence, earlier)
        if not (rewound and self._kv_cache.cut(slot.sequence, slot.position)):
            self.restart(slot)

    def restart(self, slot: Slot) -> None:
        """Empty a busy slot. Its request decodes everything again."""
        self.clear(slot)
        slot.stretches.append((0, next(self._counter)))

    def clear(self, slot: Slot) -> None:
        self._cut(slot, 0)

    def forget(self, whose: Whose) -> None:
        for slot in self.all:
            if whose(slot.scope):
                slot.private = True
                if not slot.busy:
                    self.clear(slot)

    def release(self, slot: Slot) -> None:
        slot.busy = False
        slot.last_used = next(self._counter)

    def evict(self, but: Slot | None = None) -> bool:
        """Empty the idle slot that was used longest ago, if any holds something."""
        slot = next((slot for slot in self.idle() if slot.tokens and slot is not but), None)
        if slot:
            self.save(slot)
            self.clear(slot)
        return slot is not None

    def checkpoint(self, slot: Slot) -> None:
        self._keep(slot, self._kv_cache.checkpoint(slot.sequence))

    def _keep(self, slot: Slot, state: Checkpoint) -> None:
        slot.checkpoints[len(slot.tokens)] = state
        order = sorted(self.all, key=lambda other: (other is slot, other.busy, other.last_used))
        checkpoints.trim([*order], self._checkpoint_bytes)


def _continues(match: Match, job: Job) -> bool:
    """A conversation's next turn takes over its slot. One that only begins alike leaves it intact."""
    source, length, common = match
    if source.busy or not length:
        return False
    if job.replaces_from is not None:
        return common >= job.replaces_from
    return common >= source.turn_start or len(source.tokens) - length <= min(length, MIN_SNAPSHOT)
