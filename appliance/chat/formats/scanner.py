"""Lets a parser be written as if the whole text were there, while it arrives in pieces.

A parser is a generator. It pauses inside these methods whenever it needs more text.
"""

import re
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import TypeAlias, TypeVar

T = TypeVar("T")
Scan: TypeAlias = Generator[None, None, T]

BLANKS = " \t\r\n"
_MAX_MATCH = 256


class CutOff(Exception):
    """The text ended where more was required."""


class Scanner:
    def __init__(self) -> None:
        self.buffer = ""
        self.ended = False
        self.recent = "\n"  # the last two characters that were consumed

    def feed(self, text: str, parser: Scan[None], *, last: bool = False) -> None:
        self.buffer += text
        self.ended = last
        next(parser, None)

    def take(self, count: int) -> str:
        taken, self.buffer = self.buffer[:count], self.buffer[count:]
        self.recent = (self.recent + taken)[-2:]
        return taken

    def copy_until(self, markers: Sequence[str], sink: Callable[[str], None]) -> Scan[str | None]:
        """Pass text on until a marker, which is consumed and returned; None if the text ends first."""
        marker = yield from self._copy_up_to(markers, sink, longest=False)
        return marker and self.take(len(marker))

    def copy_until_tag(self, tags: Mapping[str, str], sink: Callable[[str], None]) -> Scan[str | None]:
        """The same, but each tag has a pattern of two characters, after which it is only text."""
        while tag := (yield from self._copy_up_to(list(tags), sink, longest=True)):
            if not re.fullmatch(tags[tag], self.recent):
                return self.take(len(tag))
            sink(self.take(1))
        return None

    def _copy_up_to(
        self, markers: Sequence[str], sink: Callable[[str], None], longest: bool
    ) -> Scan[str | None]:
        """`longest` waits to see whether a marker is only the start of another."""
        while True:
            found = [
                (at, -len(marker), marker) for marker in markers if (at := self.buffer.find(marker)) >= 0
            ]
            undecided = len(self.buffer) if self.ended else self._half_seen(markers)
            if found and min(found)[0] + longest <= undecided:
                at, _, marker = min(found)
                sink(self.take(at))
                return marker
            sink(self.take(undecided))
            if self.ended:
                return None
            yield

    def read_until(self, marker: str) -> Scan[str]:
        parts: list[str] = []
        if (yield from self.copy_until([marker], parts.append)) is None:
            raise CutOff
        return "".join(parts)

    def match(self, pattern: str) -> Scan[re.Match[str]]:
        """Consume the pattern. It must end in a way that more text could not extend."""
        while not (found := re.match(pattern, self.buffer, re.DOTALL)):
            yield from self._more()
        self.take(found.end())
        return found

    def search(self, pattern: str) -> Scan[tuple[str, re.Match[str]]]:
        """Consume through the first match of a short pattern. Also returns the text before it."""
        parts = []
        while not (found := re.search(pattern, self.buffer)):
            parts.append(self.take(max(len(self.buffer) - _MAX_MATCH, 0)))
            yield from self._more()
        return "".join(parts) + self.take(found.end())[: found.start()], found

    def peek(self) -> Scan[str]:
        """The next character that is not whitespace, which is left in place."""
        while not (rest := self.buffer.lstrip()):
            yield from self._more()
        return rest[0]

    def accept(self, options: Sequence[str], skipped: str = BLANKS) -> Scan[str | None]:
        """Consume whitespace and one of the options, or nothing if none comes next."""
        while True:
            rest = self.buffer.lstrip(skipped)
            if found := next((option for option in options if rest.startswith(option)), None):
                self.take(len(self.buffer) - len(rest) + len(found))
                return found
            if self.ended or not any(option.startswith(rest) for option in options):
                return None
            yield

    def ends_within(self, text: str) -> Scan[bool]:
        """Whether all that is left, but for whitespace, is a start of this text."""
        while text.strip().startswith(self.buffer.strip()):
            if self.ended:
                return True
            yield
        return False

    def _more(self) -> Scan[None]:
        if self.ended:
            raise CutOff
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
