"""What planning needs to know about a model's KV cache, free of llama.cpp so that it can be tested alone."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from appliance.engine.job import Segment

MAX_DRAFTED = 32  # in one step, over all sequences
MAX_DRAFT = 15  # of one sequence
# Decoding fewer tokens again is cheaper than copying a state, taking a checkpoint or waiting for another's.
MIN_REUSE = 32

State = memoryview


class Checkpoint(Protocol):
    """A copy of one sequence's layers that forget: a `State`, or one that is still on the card."""

    def __len__(self) -> int: ...


def new_state(size: int) -> State:
    """Not zeroed: for a gigabyte, that would hold up every other thread."""
    return np.empty(size, np.uint8).data


class Chunk(NamedTuple):
    """Tokens to append to one sequence in one step."""

    sequence: int
    start: int  # the position of the first
    tokens: list[int]
    outputs: int  # how many of the last tokens need logits
    segment: Segment | None = None  # what the tokens stand for; it is then alone in its step


def passes(chunks: Sequence[Chunk], max_tokens: int, *, equal_lengths: bool) -> list[list[int]]:
    """Groups the chunks' indices, so that each group is one chunk or goes through the layers at once.

    llama.cpp would divide them too. But only its last pass leaves logits on the card, or can be rolled back.
    """
    groups: list[list[int]] = []
    latest: dict[int, tuple[list[int], int]] = {}
    for index, chunk in enumerate(chunks):
        size = len(chunk.tokens)
        group, held = latest.get(size * equal_lengths, ([], max_tokens))
        if held + size > max_tokens:
            group, held = [], 0
            groups.append(group)
        group.append(index)
        latest[size * equal_lengths] = group, held + size
    return groups


class KvCache(Protocol):
    """Its lengths count positions, which fall behind tokens after a picture."""

    size: int  # cells in the pool; a token takes one
    sequences: int
    batch_size: int
    # Recurrent and sliding-window layers forget, so going back needs a copy made at the time.
    needs_checkpoints: bool
    is_recurrent: bool  # then not even the latest token can be taken back without one,
    rollback: int  # other than this many, just after the pass that decoded them

    def earliest_cut(self, sequence: int) -> int:
        """The shortest length, other than none, that the sequence can be cut to without a checkpoint."""

    def cut(self, sequence: int, length: int) -> bool: ...

    def share(self, source: int, target: int) -> None:
        """Make an empty sequence hold the same cells as another, without copying them.

        Layers that forget must not stay shared, so a `rewind` of the target follows.
        """

    def checkpoint(self, sequence: int) -> Checkpoint: ...

    def on_host(self, checkpoint: Checkpoint) -> State:
        """Its bytes, which are valid in any context of this model."""

    def save(self, sequence: int, max_bytes: int) -> State | None:
        """All of the sequence's state, unless it is larger than this."""

    def restore(self, sequence: int, state: State) -> bool:
        """Fill an empty sequence from what was saved."""

    def rewind(self, sequence: int, checkpoint: Checkpoint) -> bool:
        """Put the layers that forget back. The caller then cuts the sequence to the checkpoint's length."""
