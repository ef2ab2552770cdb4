"""Reads the cells of an xlsx's sheets a row at a time, so that a long one takes little memory."""

import functools
import re
from xml.etree.ElementTree import Element

from appliance.media.input.contents import require_length
from appliance.media.input.documents.office.parts import cell_formats
from appliance.media.input.documents.office.parts.fills import fill_colours
from appliance.media.input.documents.office.parts.package import Package, attribute, integer
from appliance.media.input.documents.office.parts.sheet import MAX_COLUMNS, Area, Sheet
from appliance.media.input.documents.typography import struck, styled

S = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"
YES = ("1", "true")
_UNCALCULATED = "Some formulas have no saved result, and are shown as written. Open it and save it again."
_ROW, _CELL, _VALUE, _TEXT, _FORMULA = (S + name for name in ("row", "c", "v", "t", "f"))
_SHIFTS = {"superscript": 1, "subscript": -1}
_MAX_WAITING = 20_000  # numbers whose formats have yet to be applied

Font = tuple[str, int, bool]  # its name, how it is shifted, and whether it is struck out


@functools.lru_cache(MAX_COLUMNS)
def _column(letters: str) -> int:
    return functools.reduce(lambda number, letter: number * 26 + ord(letter) - ord("@"), letters.upper(), 0)


def area(reference: str) -> Area:
    """Empty unless it is like B2 or $B$2:$C$9."""
    if not (corners := re.findall(r"\$?([A-Z]{1,3})\$?([0-9]{1,7})", reference)):
        return range(0), range(0)
    (left, top), (right, bottom) = corners[0], corners[-1]
    return range(int(top), int(bottom) + 1), range(_column(left), _column(right) + 1)


def _font(properties: Element) -> Font:
    name = attribute(properties.find(f"{S}rFont"), "val") or attribute(properties.find(f"{S}name"), "val")
    strike = properties.find(f"{S}strike")
    shift = _SHIFTS.get(attribute(properties.find(f"{S}vertAlign"), "val"), 0)
    return name, shift, strike is not None and strike.get("val", "1") in YES


def in_cell_font(text: str, font: Font) -> str:
    name, shift, is_struck = font
    text = styled(text, name, shift)
    return struck(text) if is_struck else text


def _unescaped(text: str) -> str:
    if "_x" in text:
        text = re.sub("_x([0-9A-Fa-f]{4})_", lambda code: chr(int(code[1], 16)), text)
        text = text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")  # an emoji is two
    return text.replace("\r\n", "\n").replace("\r", "\n")


def rich_text(item: Element) -> str:
    """Without the phonetic guides."""
    text = _unescaped(item.findtext(_TEXT, ""))
    for run in item.findall(f"{S}r"):
        own, properties = _unescaped(run.findtext(_TEXT, "")), run.find(f"{S}rPr")
        text += own if properties is None else in_cell_font(own, _font(properties))
    return text


class SheetReader:
    def __init__(self, package: Package, main: str, *, from_1904: bool) -> None:
        self._package, self._from_1904, self._length = package, from_1904, 0
        self._strings: list[str] = []
        self._rich: set[int] = set()  # the strings that have fonts of their own
        if name := package.link(main, "sharedStrings"):
            length = 0
            for element in package.stream(name):
                if element.tag == f"{S}si":
                    if element.find(f"{S}r") is not None:
                        self._rich.add(len(self._strings))
                    self._strings.append(rich_text(element))
                    require_length((length := length + len(self._strings[-1])) // 2)  # some may be unused
                    element.clear()
        styles = package.xml(package.link(main, "styles"))
        codes = {
            each.get("numFmtId"): each.get("formatCode", "") for each in styles.iterfind(f"{S}numFmts/*")
        }
        fonts = dict(enumerate(map(_font, styles.iterfind(f"{S}fonts/*"))))
        theme = package.link(main, "theme")
        fills = fill_colours(styles, package.xml(theme) if package.read(theme) else Element(""))
        self._fills: dict[str | None, str] = {}
        self._text_formats: dict[str, list[str]] = {}
        self._formats: dict[str, cell_formats.Format] = {}
        self._fonts: dict[str, Font] = {}  # only those that change a text
        for index, style in enumerate(styles.iterfind(f"{S}cellXfs/*")):
            code = codes.get(style.get("numFmtId"), integer(style.get("numFmtId")))
            self._formats[str(index)] = 0 if code == "General" else code
            if fill := fills.get(integer(style.get("fillId"))):
                self._fills[str(index)] = fill
            if around := cell_formats.around_text(code):
                self._text_formats[str(index)] = around
            if (font := fonts.get(integer(style.get("fontId")))) and in_cell_font("a", font) != "a":
                self._fonts[str(index)] = font

    def read(self, name: str) -> Sheet:
        sheet, y = Sheet(), 0
        waiting: list[tuple[dict[int, str], int, str, cell_formats.Number]] = []
        for element in self._package.stream(name):
            if (kind := element.tag) in (_CELL, _VALUE):  # nearly all, and read with their row
                continue
            if kind == _ROW:
                y, x = integer(element.get("r"), y + 1), 0
                if element.get("hidden") in YES:
                    sheet.hidden_rows.add(y)
                row = sheet.cells.setdefault(y, {})
                for cell in element:
                    x = _column(cell.get("r", "").rstrip("0123456789")) or x + 1
                    if self._fills and (fill := self._fills.get(cell.get("s"))):
                        sheet.fills.setdefault(y, {})[x] = fill
                    if isinstance(content := self._content(cell), tuple):
                        waiting.append((row, x, cell.get("s", "0"), content))
                    elif content:
                        row[x] = content
                        self._length += len(content) + len(" | ")
                element.clear()
                if len(waiting) >= _MAX_WAITING:
                    self._display(waiting)
                require_length(self._length)
            elif kind == f"{S}mergeCell":
                sheet.merges.append(area(element.get("ref", "")))
            elif kind == f"{S}col" and element.get("hidden") in YES:
                first, last = (min(max(integer(element.get(end)), 0), MAX_COLUMNS) for end in ("min", "max"))
                sheet.hidden_columns.update(range(first, last + 1))
            elif kind == f"{S}headerFooter":
                sheet.margins += element
        self._display(waiting)
        return sheet

    def _content(self, cell: Element) -> str | cell_formats.Number:
        kind, style, value = cell.get("t", "n"), cell.get("s", "0"), cell.findtext(_VALUE, "")
        if kind == "inlineStr":
            value = "".join(map(rich_text, cell.findall(f"{S}is")))
        elif not value:
            if kind == "str" or (formula := cell.findtext(_FORMULA)) is None:
                return ""
            if _UNCALCULATED not in self._package.warnings:
                self._package.warnings.append(_UNCALCULATED)
            return f"={formula or '(a shared formula)'}"
        elif kind == "s":
            value = (
                self._strings[index]
                if 0 <= (index := integer(value.strip(), -1)) < len(self._strings)
                else ""
            )
            if index in self._rich:
                return value.join(self._text_formats.get(style, ("", "")))
        elif kind == "b":
            return "TRUE" if value in YES else "FALSE"
        elif kind == "n":
            code = self._formats.get(style, 0)
            if (code or not value.isdigit()) and cell_formats.is_number(value):
                return value, code
        if value and kind != "e" and style in self._text_formats:
            value = value.join(self._text_formats[style])
        return in_cell_font(value, self._fonts[style]) if style in self._fonts else value

    def _display(self, waiting: list[tuple[dict[int, str], int, str, cell_formats.Number]]) -> None:
        shown = cell_formats.displayed((each[-1] for each in waiting), from_1904=self._from_1904)
        for row, x, style, number in waiting:
            # A format can hide a zero, which is only tidy, or any value.
            text = shown[number] or (f"{number[0]} (not displayed)" if float(number[0]) else "")
            row[x] = in_cell_font(text, self._fonts[style]) if style in self._fonts else text
            self._length += len(text) + len(" | ")
        waiting.clear()
