"""A spreadsheet's sheet, in whichever format it came, as a table."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element

from appliance.media.input.contents import require_length
from appliance.media.input.documents import tables
from appliance.media.input.documents.cell_colours import colour_notes

MAX_ROWS, MAX_COLUMNS = 1 << 20, 16_384

Area = tuple[range, range]  # rows and columns, from 1


@dataclass
class Sheet:
    cells: tables.Cells = field(default_factory=dict)
    fills: tables.Cells = field(default_factory=dict)  # colours, such as FF0000
    merges: list[Area] = field(default_factory=list)
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: set[int] = field(default_factory=set)
    margins: list[Element] = field(default_factory=list)  # page headers and footers


def hidden_sheet(name: str) -> str:
    return f"Its hidden sheet {name} was left out."


def sheet_table(
    name: str, sheet: Sheet, warnings: list[str], boxes: Iterable[tuple[int, int, str]] = ()
) -> str:
    """`boxes` are texts that lie over cells, by row and column."""
    cells = {y: dict(row) for y, row in sheet.cells.items()} if sheet.merges or sheet.fills else sheet.cells
    _spread_merges(sheet, cells)
    notes = colour_notes(cells, sheet.fills)
    for y, x, text in [*boxes, *((y, x, note) for y, row in notes.items() for x, note in row.items())]:
        row = cells.setdefault(y, {})
        row[x] = f"{row.get(x, '')} {text}".strip()
    rows, columns = sheet.hidden_rows, sheet.hidden_columns
    if any(row and (y in rows or not columns.isdisjoint(row)) for y, row in cells.items()):
        warnings.append(f"The hidden or filtered rows or columns of {name} were left out.")
        cells = {y: {x: row[x] for x in row if x not in columns} for y, row in cells.items() if y not in rows}
        if rows:  # a row that is hidden leaves no gap
            numbers = (y for y in range(1, min(max(cells, default=0), MAX_ROWS) + 1) if y not in rows)
            cells = {new: cells[y] for new, y in enumerate(numbers) if y in cells}
    return tables.sparse_table(cells)


def _spread_merges(sheet: Sheet, cells: tables.Cells) -> None:
    """Only over rows and columns that hold something: forms merge many narrow ones to make each cell."""
    if not sheet.merges:
        return
    used, count = {x for row in cells.values() for x in row}, 0
    for rows, columns in sheet.merges:
        if not (rows and columns and (text := sheet.cells.get(rows[0], {}).get(columns[0]))):
            continue
        covered = sorted(used.intersection(columns))
        require_length(count := count + min(len(rows), len(cells)) * len(covered))
        for y in rows if len(rows) < len(cells) else [y for y in cells if y in rows]:
            for x in covered if sheet.cells.get(y) else ():
                if (y, x) != (rows[0], columns[0]):
                    cells[y][x] = tables.merged(text, is_below=y > rows[0])
