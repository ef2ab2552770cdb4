"""What the lists of rules share."""

import re
from collections.abc import Callable, Iterable

Found = re.Match[str]
Rules = list[tuple[str, str | Callable[[Found], str]]]

NUMBER = r"(?:\d{1,3}(?:,\d{2,3})*,\d{3}(?!\d)|\d+)(?:\.\d+)?"
DASH = r"(?:-| ?\u2013 ?)"


def any_of(words: Iterable[str]) -> str:
    """The longest first."""
    return "|".join(map(re.escape, sorted(words, key=len, reverse=True)))
