"""Tracks what each of the context's sequences holds, and reuses it for new prompts.

A slot keeps its tokens when its request ends, until the room is needed. Then they go to the shelf.
"""

import itertools
from array import array
from dataclasses import dataclass, field
from typing import NamedTuple

from appliance.engine.job import lag_of
from appliance.engine.memory import Memory
from appliance.engine.prefixes.snapshot import Snapshot, common_length
from appliance.engine.prefixes.store import Shelf

CHECKPOINTS_PER_SLOT = 4
CHECKPOINT_BYTES = 2 << 30
SHORTEST_SNAPSHOT = 128
IDLE_CELLS = 256


@dataclass(eq=False)
class Slot:
    sequence: int
    tokens: list[int] = field(default_factory=list)
    lag: int = 0  # tokens that take no position
    busy: bool = False
    scope: str | None = None
    last_used: int = 0
    checkpoints: dict[int, bytearray] = field(default_factory=dict)  # by length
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
    return gained >= max(32, held // 64)


class Slots:
    def __init__(self, memory: Memory, shelf: Shelf | None = None) -> None:
        self._shelf = shelf
        self._memory = memory
        self._counter = itertools.count(1)
        self.all = [Slot(sequence) for sequence in range(memory.sequences)]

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

    def match(self, tokens: list[int], scope: str | None) -> Match:
        """The slot that saves most work. The last token is always decoded again, for its logits."""
        matches = [
            self._match(slot, tokens) if slot.scope in (None, scope) else Match(slot, 0, 0)
            for slot in self.all
        ]
        best = max(matches, key=lambda m: (m.reusable, not m.source.busy, -len(m.source.tokens)))
        return best._replace(common=max(match.common for match in matches))

    def _match(self, slot: Slot, tokens: list[int]) -> Match:
        common = min(common_length(slot.tokens, tokens), len(tokens) - 1)
        if not common or self._can_cut(slot, common):
            return Match(slot, common, common)
        return Match(slot, max((n for n in slot.checkpoints if n <= common), default=0), common)

    def _can_cut(self, slot: Slot, length: int) -> bool:
        return length == len(slot.tokens) or length >= self._earliest_cut(slot)

    def _earliest_cut(self, slot: Slot) -> int:
        position = self._memory.earliest_cut(slot.sequence)
        return position and position + slot.lag

    def acquire(self, match: Match, scope: str | None) -> Slot:
        """A slot holding as much of the match as could be restored. One must be idle."""
        source, length = match.source, match.reusable
        # A conversation's next turn takes over its slot. One that only begins alike leaves it intact.
        continues = not source.busy and 0 < len(source.tokens) <= 2 * length
        slot = source if continues else self.idle()[0]
        needs_rewind = length > 0 and not self._can_cut(source, length)
        if not continues:
            self.shelve(slot)
        if slot is not source:
            self.clear(slot)
            if length:
                self._memory.share(source.sequence, slot.sequence)
                slot.tokens, slot.stretches = source.tokens[:length], list(source.stretches)
                slot.checkpoints = dict(source.checkpoints)
        return self._settle(slot, length, needs_rewind, scope)

    def _settle(self, slot: Slot, length: int, needs_rewind: bool, scope: str | None) -> Slot:
        rewound = not needs_rewind or self._memory.rewind(slot.sequence, slot.checkpoints[length])
        if not (rewound and self._cut(slot, length)):
            self.clear(slot)
        slot.stretches.append((len(slot.tokens), next(self._counter)))
        slot.busy, slot.scope = True, scope
        return slot

    def acquire_from_shelf(self, tokens: list[int], scope: str | None, at_hand: int) -> Slot | None:
        """A slot holding a saved prefix, if one beats the `at_hand` tokens that a slot offers."""
        if not (self._shelf and (found := self._shelf.best(scope, tokens[:-1], in_ram=True))):
            return None
        snapshot, length = found
        blobs, size = snapshot.blobs, len(snapshot.tokens)
        if (
            not (blobs and worth_copying(length - at_hand, size))
            or self.cells(busy_only=True) + size > self._memory.size
        ):
            return None
        self.shelve(slot := self.idle()[0])
        self.clear(slot)
        while self.cells() + size > self._memory.size:
            self.evict()
        # Sliding-window layers have a pool of their own, which may be full when the main one is not.
        while not (restored := self._memory.restore(slot.sequence, blobs[0])):
            self.clear(slot)
            if not (self._memory.needs_checkpoints and self.evict()):
                break
        self._shelf.store.used(snapshot, worked=restored)
        if not restored:
            return None
        slot.tokens, slot.stretches = list(snapshot.tokens), [(0, next(self._counter))]
        slot.lag = lag_of(slot.tokens)
        slot.checkpoints = dict(zip(snapshot.marks, blobs[1:], strict=True))
        return self._settle(slot, length, not self._can_cut(slot, length), scope)

    def shelve(self, slot: Slot) -> bool:
        """Copy the slot's state out, unless that is not worth it. Returns whether the shelf now has it."""
        shelf, size = self._shelf, len(slot.tokens)
        if not shelf or size < SHORTEST_SNAPSHOT:
            return False
        found = shelf.best(slot.scope, slot.tokens)
        if found and not worth_copying(size - found[1], size):
            return True
        if not (state := self._memory.save(slot.sequence, shelf.store.largest)):
            return False
        tokens, cut = array("i", slot.tokens), self._earliest_cut(slot)
        blobs = [state, *slot.checkpoints.values()]
        shelf.store.add(Snapshot(shelf.model, slot.scope, tokens, cut, [*slot.checkpoints], blobs))
        return True

    def clear_the_way(self) -> None:
        """Attention runs over every cell in the pool, so idle prefixes slow a request that is alone."""
        if (
            self._shelf
            and self._shelf.store.ram_bytes
            and self.cells() - self.cells(busy_only=True) > IDLE_CELLS
        ):
            for slot in self.idle():
                if self.shelve(slot):
                    self.clear(slot)

    def _cut(self, slot: Slot, length: int) -> bool:
        del slot.tokens[length:]
        slot.lag = lag_of(slot.tokens)
        slot.stretches = [stretch for stretch in slot.stretches if stretch[0] < length]
        slot.checkpoints = {n: state for n, state in slot.checkpoints.items() if n <= length}
        return self._memory.cut(slot.sequence, slot.position)

    def take_back(self, slot: Slot, earlier: bytearray | None) -> None:
        """Drop whatever was decoded beyond the slot's tokens. `earlier` is a checkpoint at their end."""
        rewound = earlier is None or self._memory.rewind(slot.sequence, earlier)
        if not (rewound and self._memory.cut(slot.sequence, slot.position)):
            self.restart(slot)

    def restart(self, slot: Slot) -> None:
        """Empty a busy slot. Its request decodes everything again."""
        self.clear(slot)
        slot.stretches.append((0, next(self._counter)))

    def clear(self, slot: Slot) -> None:
        self._cut(slot, 0)

    def release(self, slot: Slot) -> None:
        slot.busy = False
        slot.last_used = next(self._counter)

    def evict(self) -> bool:
        """Empty the idle slot that was used longest ago, if any holds something."""
        slot = next((slot for slot in self.idle() if slot.tokens), None)
        if slot:
            self.shelve(slot)
            self.clear(slot)
        return slot is not None

    def checkpoint(self, slot: Slot) -> None:
        slot.checkpoints[len(slot.tokens)] = self._memory.checkpoint(slot.sequence)
        if len(slot.checkpoints) > CHECKPOINTS_PER_SLOT:
            # The first is usually the system prompt, which other conversations share.
            del slot.checkpoints[sorted(slot.checkpoints)[1]]
        for other in [*self.idle(), *(s for s in self.all if s.busy and s is not slot)]:
            states = {id(state): len(state) for s in self.all for state in s.checkpoints.values()}
            if sum(states.values()) <= CHECKPOINT_BYTES:
                break
            other.checkpoints.clear()
