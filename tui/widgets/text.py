"""Makes text from models, users and servers safe to draw."""

import re

from rich.text import Text
from textual.content import Content

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def clean(text: str) -> str:
    """Without anything that a terminal would obey."""
    return _CONTROLS.sub("", text)


def plain(text: str) -> Content:
    """Textual reads a bare string as markup."""
    return Content(clean(text))


def cell(value: object, style: str = "") -> Text:
    return Text(clean(str(value)), style, no_wrap=True, overflow="ellipsis")


def gigabytes(size: float) -> str:
    return f"{size / 1e9:.1f} GB"


def speed(tokens_per_second: float | None) -> str:
    """An estimate, with no more digits than it deserves."""
    if not tokens_per_second:
        return ""
    step = 1 if tokens_per_second < 20 else 5 if tokens_per_second < 100 else 10
    return f"about {round(tokens_per_second / step) * step}" if tokens_per_second >= 2 else "under 2"
