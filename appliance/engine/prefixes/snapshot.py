"""One sequence's saved state."""

from collections.abc import Sequence
from dataclasses import dataclass

from appliance.engine.kv_cache import State


def common_length(first: Sequence[int], second: Sequence[int]) -> int:
    """Both must be lists, or both arrays."""
    low, high = 0, min(len(first), len(second))
    if first[:8] != second[:8]:
        high = min(high, 8)
    while low < high:  # comparing slices runs in C; a loop over tokens would not
        middle = (low + high + 1) // 2
        if first[low:middle] == second[low:middle]:
            low = middle
        else:
            high = middle - 1
    while 0 < low < len(second) and second[low] < 0 and second[low - 1] < 0:  # never inside a picture
        low -= 1
    return low


@dataclass(eq=False)
class Snapshot:
    model: str  # everything that the state depends on, hashed
    scope: str  # the one account that may reuse it
    tokens: Sequence[int]
    earliest_cut: int
    marks: list[int]  # the lengths that have a checkpoint
    # The whole state, then each checkpoint. None while it is only on disk.
    blobs: list[State] | None = None
    private: bool = False  # it stays off the disk

    def reusable(self, tokens: Sequence[int]) -> int:
        """How many of these tokens it can stand for."""
        common = common_length(self.tokens, tokens)
        if common == len(self.tokens) or common >= self.earliest_cut:
            return common
        return max((mark for mark in self.marks if mark <= common), default=0)

    @property
    def size(self) -> int:
        return sum(map(len, self.blobs or ()))
