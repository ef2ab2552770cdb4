"""Writes tables in Markdown, which has no merged cells, so that each value stays under its heading."""

from collections.abc import Iterable, Sequence

from appliance.media.input.contents import require_length

_MAX_REPEATED = 60  # characters

Cells = dict[int, dict[int, str]]  # by row, then by column


def merged(text: str, is_below: bool) -> str:
    """For a cell that a merged one covers. It is marked, so that a sum counts the value once."""
    if len(text) > _MAX_REPEATED:
        return f"(merged with the cell {'above' if is_below else 'to the left'})"
    return text and f"{text} (merged)"


def _line(cells: Iterable[str]) -> str:
    return "| " + " | ".join(cell.strip().replace("|", "\\|").replace("\n", "<br>") for cell in cells) + " |"


def table(rows: Sequence[Sequence[str]]) -> str:
    return sparse_table({y: dict(enumerate(row)) for y, row in enumerate(rows)})


def sparse_table(cells: Cells) -> str:
    """Without its empty columns, and with one empty row for each run of them."""
    rows = sorted(y for y, row in cells.items() if any(row.values()))
    columns = sorted({x for row in cells.values() for x, text in row.items() if text})
    require_length(len(rows) * len(columns) * len(" | "))
    lines: list[str] = []
    for before, y in zip([None, *rows], rows, strict=False):
        if before not in (None, y - 1):
            lines.append(_line("" for _ in columns))
        lines.append(_line([cells[y].get(x, "") for x in columns]))
    return "\n".join([lines[0], _line("---" for _ in columns), *lines[1:]]) if lines else ""
