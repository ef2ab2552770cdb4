"""Where to copy the state of layers that forget, and which copies to keep."""

from collections.abc import Collection, Iterator
from typing import NamedTuple, Protocol

from appliance.engine.job import Job
from appliance.engine.kv_cache import MIN_REUSE, Checkpoint

MAX_PER_SLOT = 6
MAX_PER_SNAPSHOT = 4
DEFAULT_BYTES = 2 << 30
# The system prompt's, the turn's and the latest.
_ESSENTIAL = 3
# Without a message boundary to go by, this much of a prompt's end may be rewritten as history.
_REPLY_OPENING = 8


class Branches(NamedTuple):
    """Lengths at which later prompts are likely to leave this one."""

    marks: set[int]
    turn_start: int  # templates rewrite what follows, to drop its thinking, once the user speaks again


def branches(job: Job, end_tokens: Collection[int]) -> Branches:
    size = len(job.prompt)
    boundaries = [index + 1 for index, token in enumerate(job.prompt[:-1]) if token in end_tokens]

    def nearest(mark: int) -> int:
        near = (boundary for boundary in boundaries if mark - MIN_REUSE <= boundary <= mark)
        return max(near, default=min(mark, size - _REPLY_OPENING))

    marks = {*boundaries[:1], *map(nearest, (*job.marks, size))}
    if job.background:  # the client may send the reply back a little changed
        marks.update(boundaries[-2:])
    return Branches(marks, nearest(job.marks[-1] if job.marks else size))


class Holder(Protocol):
    checkpoints: dict[int, Checkpoint]  # by length, the least recently used first
    turn_start: int


def by_worth(holder: Holder) -> list[int]:
    """The lengths of its checkpoints, the one that is least likely to be needed first."""
    lengths = list(holder.checkpoints)
    if not lengths:
        return []
    turn = max((length for length in lengths if length <= holder.turn_start), default=0)
    first, latest = min(lengths), max(lengths)
    return sorted(lengths, key=lambda length: (length == turn, length == latest, length == first))


def trim(holders: list[Holder], max_bytes: int) -> None:
    """Earlier holders lose theirs first, and none loses an essential one while another has one to spare."""
    for holder in holders:
        for length in by_worth(holder)[:-MAX_PER_SLOT]:
            del holder.checkpoints[length]
    for holder, length in _victims(holders):
        sizes = {id(state): len(state) for other in holders for state in other.checkpoints.values()}
        if sum(sizes.values()) <= max_bytes:
            return
        del holder.checkpoints[length]


def _victims(holders: list[Holder]) -> Iterator[tuple[Holder, int]]:
    for kept in (-_ESSENTIAL, None):
        for holder in holders:
            yield from ((holder, length) for length in by_worth(holder)[:kept])
