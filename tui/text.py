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
