"""What a file holds, as a decoder hands it back."""

import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum

import numpy as np
from numpy.typing import NDArray

from appliance.errors import InvalidRequest

MAX_PAGES = 2000
MAX_CHARACTERS = 8 << 20
PAGE_SIDE = 1400  # about 120 dots an inch, at which small print can be read
OCR_SIDE = 2000
CHARACTERS_A_TOKEN = 3

_BOUNDARY = re.compile(r"(?im)^([ \t]*)(?=\[(?:End of |Attached file |File |Text in the picture))")


class Role(Enum):
    """What one and several are called. Where not all fit, the earlier roles are shown."""

    SCAN = "scanned page", "scanned pages"
    PAGE = "page", "pages"
    FRAME = "frame", "frames"
    FIGURE = "the pictures on page", "the pictures on pages"
    EMBEDDED = "embedded picture", "embedded pictures"
    MARK = "the small pictures on page", "the small pictures on pages"  # a logo, or a stamp that voids it all


@dataclass
class Picture:
    role: Role
    number: int
    pixels: NDArray[np.uint8] | None = None  # None beyond the number that was asked for
    text: str = ""  # as OCR read it
    file: str = field(default="", kw_only=True)  # if it is in an attached one


@dataclass
class Contents:
    parts: list[str | Picture]
    warnings: list[str] = field(default_factory=list)  # what was left out or guessed
    has_text: bool = True
    attached: list[tuple[str, "bytes | Contents"]] = field(default_factory=list)  # files in it, by name

    @property
    def characters(self) -> int:
        return sum(len(part) for part in self.parts if isinstance(part, str))

    @property
    def pictures(self) -> list[Picture]:
        """The most needed first."""
        found = (part for part in self.parts if isinstance(part, Picture))
        return sorted(found, key=lambda picture: list(Role).index(picture.role))


def without_boundaries(text: str) -> str:
    """Escapes a line that could pass for one of those with which we begin and end a file."""
    return _BOUNDARY.sub(r"\1\\", text)


def require_length(characters: int) -> None:
    if characters > MAX_CHARACTERS:
        raise InvalidRequest(f"The file has over {MAX_CHARACTERS:,} characters of text.")


def require_pages(count: int) -> None:
    if count > MAX_PAGES:
        raise InvalidRequest(f"The file has over {MAX_PAGES} pages.")


def ranges(numbers: Iterable[int]) -> str:
    groups = itertools.groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0])
    runs = [[number for _, number in group] for _, group in groups]
    return ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)


def listed(pictures: list[Picture]) -> str:
    """Such as "scanned pages 2, 4-6; the pictures on page 3"."""
    numbers: dict[tuple[Role, str], list[int]] = {}
    for picture in sorted(pictures, key=lambda picture: list(Role).index(picture.role)):
        numbers.setdefault((picture.role, picture.file), []).append(picture.number)
    return "; ".join(
        f"{role.value[len(own) > 1]} {ranges(own)}{file and f' of {file}'}"
        for (role, file), own in numbers.items()
    )
