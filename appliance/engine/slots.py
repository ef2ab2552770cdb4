"""Tracks what each of the context's sequences holds, and reuses it for new prompts.

A slot keeps its tokens when its request ends, until the room is needed.
"""

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

from appliance.engine.memory import Memory

CHECKPOINTS_PER_SLOT = 4
CHECKPOINT_BYTES = 2 << 30


def common_length(first: list[int], second: list[int]) -> int:
    low, high = 0, min(len(first), len(second))
    while low < high:  # comparing slices runs in C; a loop over tokens would not
        middle = (low + high + 1) // 2
        if first[low:middle] == second[low:middle]:
            low = middle
        else:
            high = middle - 1
    return low


@dataclass(eq=False)
class Slot:
    sequence: int
    tokens: list[int] = field(default_factory=list)
    busy: bool = False
    last_used: int = 0
    checkpoints: dict[int, bytearray] = field(default_factory=dict)  # by length
    # Where each stretch of cells starts, and its identity. Slots that share cells share identities.
    stretches: list[tuple[int, int]] = field(default_factory=list)


class Match(NamedTuple):
    source: Slot
    reusable: int
    common: int  # more than `reusable` when no checkpoint stands there


class Slots:
    def __init__(self, memory: Memory) -> None:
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

    def match(self, tokens: list[int]) -> Match:
        """The slot that saves most work. The last token is always decoded again, for its logits."""
        matches = [self._match(slot, tokens) for slot in self.all]
        best = max(matches, key=lambda m: (m.reusable, not m.source.busy, -len(m.source.tokens)))
        return best._replace(common=max(match.common for match in matches))

    def _match(self, slot: Slot, tokens: list[int]) -> Match:
        common = min(common_length(slot.tokens, tokens), len(tokens) - 1)
        if not common or self._can_cut(slot, common):
            return Match(slot, common, common)
        return Match(slot, max((n for n in slot.checkpoints if n <= common), default=0), common)

    def _can_cut(self, slot: Slot, length: int) -> bool:
        return length == len(slot.tokens) or length >= self._memory.earliest_cut(slot.sequence)

    def acquire(self, match: Match) -> Slot:
        """A slot holding as much of the match as could be restored. One must be idle."""
        source, length = match.source, match.reusable
        # A conversation's next turn takes over its slot. One that only begins alike leaves it intact.
        continues = not source.busy and 0 < len(source.tokens) <= 2 * length
        slot = source if continues else self.idle()[0]
        needs_rewind = length > 0 and not self._can_cut(source, length)
        if slot is not source:
            self.clear(slot)
            if length:
                self._memory.share(source.sequence, slot.sequence)
                slot.tokens, slot.stretches = source.tokens[:length], list(source.stretches)
                slot.checkpoints = dict(source.checkpoints)
        rewound = not needs_rewind or self._memory.rewind(slot.sequence, slot.checkpoints[length])
        if not (rewound and self._cut(slot, length)):
            self.clear(slot)
        slot.stretches.append((len(slot.tokens), next(self._counter)))
        slot.busy = True
        return slot

    def _cut(self, slot: Slot, length: int) -> bool:
        del slot.tokens[length:]
        slot.stretches = [stretch for stretch in slot.stretches if stretch[0] < length]
        slot.checkpoints = {n: state for n, state in slot.checkpoints.items() if n <= length}
        return self._memory.cut(slot.sequence, length)

    def clear(self, slot: Slot) -> None:
        self._cut(slot, 0)

    def release(self, slot: Slot) -> None:
        slot.busy = False
        slot.last_used = next(self._counter)

    def evict(self) -> bool:
        """Empty the idle slot that was used longest ago, if any holds something."""
        slot = next((slot for slot in self.idle() if slot.tokens), None)
        if slot:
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
