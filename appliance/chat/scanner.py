"""Lets a parser be written as if the whole text were there, while it arrives in pieces.

A parser is a generator. It pauses inside these methods whenever it needs more text.
"""

from collections.abc import Callable, Generator, Sequence
from typing import TypeAlias, TypeVar

T = TypeVar("T")
Scan: TypeAlias = Generator[None, None, T]


class CutOff(Exception):
    """The text ended where more was required."""


class Scanner:
    def __init__(self) -> None:
        self.buffer = ""
        self.ended = False

    def feed(self, text: str, parser: Scan[None], *, last: bool = False) -> None:
        self.buffer += text
        self.ended = last
        next(parser, None)

    def take(self, count: int) -> str:
        taken, self.buffer = self.buffer[:count], self.buffer[count:]
        return taken

    def copy_until(self, markers: Sequence[str], sink: Callable[[str], None]) -> Scan[str | None]:
        """Pass text on until a marker, which is consumed and returned; None if the text ends first."""
        while True:
            found = [
                (at, -len(marker), marker) for marker in markers if (at := self.buffer.find(marker)) >= 0
            ]
            if found:
                at, _, marker = min(found)
                sink(self.take(at))
                self.take(len(marker))
                return marker
            sink(self.take(len(self.buffer) if self.ended else self._half_seen(markers)))
            if self.ended:
                return None
            yield

    def _half_seen(self, markers: Sequence[str]) -> int:
        """Where a marker may be beginning; the buffer's length if nowhere."""
        earliest = len(self.buffer)
        for marker in markers:
            at = self.buffer.find(marker[0], max(0, len(self.buffer) - len(marker) + 1))
            while 0 <= at < earliest and not marker.startswith(self.buffer[at:]):
                at = self.buffer.find(marker[0], at + 1)
            if 0 <= at < earliest:
                earliest = at
        return earliest
