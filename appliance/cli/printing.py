"""Prints results."""

import re
from collections.abc import Sequence
from typing import Any

import msgspec

_UNWRAPPED = 1000
_TERMINAL_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def harmless(text: str) -> str:
    """Without anything that a terminal would obey."""
    return _TERMINAL_CONTROLS.sub("", text)


def print_table(columns: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, pad_edge=False)
    for column in columns:
        table.add_column(column, overflow="fold")
    for row in rows:
        table.add_row(*(Text("" if cell is None else str(cell)) for cell in row))  # Text is never markup
    console = Console()
    if not console.is_terminal:
        console.width = _UNWRAPPED
    console.print(table)


def print_json(value: Any) -> None:
    print(msgspec.json.format(msgspec.json.encode(value)).decode())
