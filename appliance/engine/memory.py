"""What planning needs to know about a model's memory, free of llama.cpp so that it can be tested alone."""

from typing import NamedTuple, Protocol


class Chunk(NamedTuple):
    """Tokens to append to one sequence in one step."""

    sequence: int
    start: int
    tokens: list[int]
    outputs: int  # how many of the last tokens need logits


class Memory(Protocol):
    size: int  # cells in the pool; a token takes one
    sequences: int
    batch_size: int
    # Recurrent and sliding-window layers forget, so going back needs a copy made at the time.
    needs_checkpoints: bool

    def earliest_cut(self, sequence: int) -> int:
        """The shortest length, other than none, that the sequence can be cut to without a checkpoint."""

    def cut(self, sequence: int, length: int) -> bool: ...

    def share(self, source: int, target: int) -> None:
        """Make an empty sequence hold the same cells as another, without copying them."""

    def checkpoint(self, sequence: int) -> bytearray:
        """The state of the layers that forget."""

    def rewind(self, sequence: int, state: bytearray) -> bool:
        """Put those layers back. The caller then cuts the sequence to the checkpoint's length."""
