"""What the supervisor and its worker tell each other."""

from dataclasses import dataclass
from enum import Enum, auto

HANDED_OVER = 75  # the exit code of a worker that has sent its state, as bytes, for the next


@dataclass(frozen=True)
class Report:
    ready: bool
    lines: list[str]  # where the model runs, or why it does not


class Notice(Enum):
    LISTENING = auto()  # from the worker, whose model may still be loading
    HANDED_OVER = auto()  # from the worker, after the last of its state
    STOP = auto()  # from either
