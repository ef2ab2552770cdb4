"""Reads an ods a row at a time, so that a long one takes little memory. Its cells hold what they display."""

from xml.etree.ElementTree import Element

from appliance.media.input.contents import require_length
from appliance.media.input.documents.office.open_document import DRAW, OFFICE, TABLE, TEXT, Speller
from appliance.media.input.documents.office.parts.cell_formats import signed
from appliance.media.input.documents.office.parts.converter import NEW_LINE
from appliance.media.input.documents.office.parts.package import Package, attribute, integer, tag, words
from appliance.media.input.documents.office.parts.sheet import (
    MAX_COLUMNS,
    MAX_ROWS,
    Sheet,
    hidden_sheet,
    sheet_table,
)

_CELL, _PARAGRAPH, _VALUE = f"{TABLE}table-cell", f"{TEXT}p", f"{OFFICE}value"
_STYLE, _REPEATED, _WIDTH, _HEIGHT = (
    TABLE + name
    for name in ("style-name", "number-columns-repeated", "number-columns-spanned", "number-rows-spanned")
)
_VALUES = (
    "value",
    "date-value",
    "time-value",
    "boolean-value",
    "string-value",
)  # for a cell that shows nothing
_MAX_COLOURED = 400  # columns, enough for the days of a year
_MAX_GAP = 1000  # empty rows that are hidden


def read_open_sheets(package: Package) -> str:
    return _Reader(package).as_markdown()


def _count(element: Element, name: str) -> int:
    return max(integer(found, 1), 1) if (found := element.get(name)) else 1


def _is_hidden(line: Element) -> bool:
    return line.get(f"{TABLE}visibility", "visible") != "visible"


def _text(element: Element) -> str:
    if (kind := tag(element)) in ("s", "tab", "line-break"):
        return "\n" if kind == "line-break" else " "
    text = (element.text or "") + "".join(_text(child) + (child.tail or "") for child in element)
    target = attribute(element, "href") if kind == "a" else ""
    return f"[{text}]({target})" if target not in ("", text) else text


class _Reader:
    def __init__(self, package: Package) -> None:
        self._package, self._speller, self._length = package, Speller(package, marks_struck=True), 0
        self._sheet, self._y = Sheet(), 1
        self._column_styles: list[str] = []

    def as_markdown(self) -> str:
        blocks = []
        for element in self._package.stream("content.xml"):
            if element.tag in (_CELL, _PARAGRAPH):  # nearly all, and read with their row
                continue
            match tag(element):
                case "table-row":
                    self._add_row(element)
                    element.clear()
                case "table-column":
                    self._add_column(element)
                case "font-face-decls" | "automatic-styles" | "forms":
                    self._speller.learn(element)
                case "shapes":
                    self._speller.spell_out(element, {})
                    self._add_shapes(element)
                case "table":
                    blocks += self._finish(element)
                    element.clear()
        return "\n\n".join(blocks)

    def _finish(self, table: Element) -> list[str]:
        name, sheet = attribute(table, "name"), self._sheet
        self._sheet, self._y, self._column_styles = Sheet(), 1, []
        if self._speller.style(table.get(_STYLE, "")).get("display") == "false":
            self._package.warnings.append(hidden_sheet(name))
            return []
        return [f"## {name}", text] if (text := sheet_table(name, sheet, self._package.warnings)) else []

    def _add_column(self, column: Element) -> None:
        first = len(self._column_styles) + 1
        numbers = range(first, min(first + _count(column, _REPEATED), MAX_COLUMNS + 1))
        self._column_styles += [column.get(f"{TABLE}default-cell-style-name", "")] * len(numbers)
        if _is_hidden(column):
            self._sheet.hidden_columns.update(numbers)

    def _add_row(self, row: Element) -> None:
        texts: dict[int, str] = {}
        fills: dict[int, str] = {}
        x, y, count = 1, self._y, _count(row, f"{TABLE}number-rows-repeated")
        for cell in row:
            width = _count(cell, _REPEATED)
            if cell.tag == _CELL and (text := self._content(cell, x)):
                self._length += (len(text) + len(" | ")) * width * count
                require_length(self._length)
                texts |= dict.fromkeys(range(x, x + width), text)
                if cell.get(_WIDTH) or cell.get(_HEIGHT):
                    down, across = (
                        min(_count(cell, _HEIGHT), MAX_ROWS),
                        min(_count(cell, _WIDTH), MAX_COLUMNS),
                    )
                    self._sheet.merges.append((range(y, y + down), range(x, x + across)))
            # The cells that pad a row to the sheet's edge come as one.
            for at in range(x, x + width) if x + width <= _MAX_COLOURED else ():
                if (colour := self._style(cell, at).get("background-color", "")).startswith("#"):
                    fills[at] = colour[1:].upper()
            x += width
        self._y += count
        for number in range(y, self._y) if texts or count <= _MAX_GAP else ():
            if texts:
                self._sheet.cells[number] = texts
                if fills:
                    self._sheet.fills[number] = fills
            if _is_hidden(row):
                self._sheet.hidden_rows.add(number)

    def _style(self, cell: Element, x: int) -> dict[str, str]:
        return self._speller.style(cell.get(_STYLE) or "".join(self._column_styles[x - 1 : x]))

    def _content(self, cell: Element, x: int) -> str:
        if not len(cell):
            return next(filter(None, (cell.get(OFFICE + name) for name in _VALUES)), "")
        style = self._style(cell, x)
        if len(cell) == 1 and not len(only := cell[0]) and only.tag == _PARAGRAPH:
            text = self._speller.shown(only.text, style) or ""
        else:
            self._speller.spell_out(cell, style)
            self._add_shapes(cell)
            text = "\n".join(filter(None, (_text(each) for each in cell if each.tag.startswith(TEXT))))
        return signed(text, cell.get(_VALUE, "").startswith("-"))

    def _add_shapes(self, parent: Element) -> None:
        for shape in parent.iter():
            if chart := shape.findtext(f"{_PARAGRAPH}[@whole]"):
                self._package.remarks.append(chart.replace(NEW_LINE, "\n").strip())
            elif shape.tag in (f"{DRAW}text-box", f"{DRAW}custom-shape"):
                self._package.remark("Text box", words(shape))
        for control in parent.iterfind(f"{TEXT}span") if parent.tag != _CELL else ():
            self._package.remark("Form field", control.text or "")
