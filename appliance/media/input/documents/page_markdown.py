"""A page as Markdown. We add to markdownify merged cells, numbering, formulas, symbols and raised text."""

import re
from contextlib import suppress

from bs4 import BeautifulSoup, Tag
from bs4.element import NavigableString
from markdownify import MarkdownConverter
from PIL import ImageColor

from appliance.media.input.contents import require_length
from appliance.media.input.documents import tables
from appliance.media.input.documents.cell_colours import colour_notes
from appliance.media.input.documents.numbering import item_number
from appliance.media.input.documents.typography import (
    HIDDEN_TEXT,
    in_font,
    lowered,
    raised,
    struck,
)

_FAMILY = re.compile(r"(?i)(?<![\w-])font-family:\s*[\"']?([^,;\"']+)")
_SHIFT = re.compile(r"(?i)vertical-align:\s*(sup|sub)")
_STRUCK = re.compile(r"(?i)text-decoration[\w-]*:[^;]{0,40}line-through")
_BACKGROUND = re.compile(r"(?i)background(?:-color)?:\s*(rgb\([\d, ]+\)|#?\w+)")
_DISPLAY = re.compile(r"(?i)(?<![\w-])display:\s*([a-z-]+)")
# Tags, roles and displays that stand apart, whose words markdownify would run together.
_BLOCKS = {
    "address",
    "aside",
    "center",
    "details",
    "fieldset",
    "figure",
    "footer",
    "form",
    "header",
    "legend",
}
_BLOCKS |= {"main", "nav", "summary", "text", "row", "listitem", "block", "flex", "grid", "table-row"}
_SPACED = {"button", "label", "textarea", "cell", "gridcell", "columnheader", "rowheader", "table-cell"}
# Our notes on elements. No attribute of a page has a space in its name.
_FONT, _MARKER, _TEXT = "own font", "own marker", "own text"
_LIST_STYLE = re.compile(r"list-style(?:-type)?:\s*([a-z-]+)")
_KINDS = {"lower-alpha": "a", "lower-latin": "a", "upper-alpha": "A", "upper-latin": "A"}
_KINDS |= {"lower-roman": "i", "upper-roman": "I"}
_MATH = {
    "mfrac": r"\frac{{{}}}{{{}}}",
    "mroot": r"\sqrt[{1}]{{{0}}}",
    "msup": "{}^{{{}}}",
    "msub": "{}_{{{}}}",
}
_MATH |= {"mover": _MATH["msup"], "munder": _MATH["msub"]}
_MATH |= dict.fromkeys(("msubsup", "munderover"), "{}_{{{}}}^{{{}}}")
_HEADINGS = {f"h{level}" for level in range(1, 7)}
_MAX_SPAN = 1000  # columns, as in browsers


def as_markdown(source: str, warnings: list[str]) -> str:
    page = BeautifulSoup(source, "html.parser")
    if _drop_hidden(page):
        warnings.append(HIDDEN_TEXT)
    for element in page.find_all(True)[::-1]:  # inner ones first
        if element.attrs:
            _apply_style(element)
        _set_apart(element)
        if element.name == "math":
            _become(element, f"${element.get('alttext') or _latex(element)}$")
        elif element.name == "ol":
            _number(element)
        elif element.name == "table" and _is_layout(element):
            for row in _rows(element):
                for part in [row, *_cells(row)]:
                    part.name = "div"
            element.name = "div"
    converter = _Converter(heading_style="atx", bullets="-", escape_underscores=False, escape_asterisks=False)
    return re.sub(r"\n(?:[ \xa0]*\n){2,}", "\n\n", converter.convert_soup(page))


def _become(element: Tag, text: str) -> None:
    """In place, since taking it out would search all of its siblings."""
    element.name, element.attrs, element.string = "span", {}, text


def _integer(element: Tag, name: str, default: int) -> int:
    found = re.match(r"\s*-?[0-9]{1,9}", str(element.get(name, "")))
    return int(found[0]) if found else default


def _display(element: Tag) -> str:
    found = _DISPLAY.search(str(element.get("style", "")))
    return found[1].lower() if found else "none" if element.get("hidden") == "" else ""


def _drop_hidden(page: BeautifulSoup) -> bool:
    """Whether that had words. A page that hides them all is waiting for a script to show them."""
    hidden, shown, waiting = [], False, [*page.children]
    while waiting:
        if not isinstance(each := waiting.pop(), Tag):
            shown |= bool(each.get_text(strip=True))
        elif _display(each) == "none" and not each.math:  # a formula's picture stands for a hidden copy
            hidden.append(each)
        else:
            waiting += each.children
    had_words = shown and any(each.get_text(strip=True) for each in hidden)
    for each in hidden if shown else ():
        _become(each, "")
    return had_words


def _set_apart(element: Tag) -> None:
    kinds = {element.name}
    if element.name in ("span", "div"):
        kinds |= {_display(element), str(element.get("role"))}
    if kinds & _SPACED:
        element.name = "spaced"
    elif kinds & _BLOCKS:
        element.name = "div"


def _apply_style(element: Tag) -> None:
    style = str(element.get("style", ""))
    if element.name == "tr" and (found := _STRUCK.search(style)):
        for cell in _cells(element):
            cell["style"] = found[0]
            _apply_style(cell)
    font = (found[1] if (found := _FAMILY.search(style)) else str(element.get("face", ""))).strip()
    if font:
        element[_FONT] = font
    if element.name in ("span", "font") and (found := _SHIFT.search(style)):
        element.name = found[1].lower()
    if _STRUCK.search(style) and element.name not in ("table", "thead", "tbody", "tfoot", "tr", "ol", "ul"):
        line = Tag(name="s")
        line.extend([*element.contents])
        element.append(line)


def _latex(element: Tag) -> str:
    if element.name == "math" and (source := element.find("annotation", encoding="application/x-tex")):
        return source.get_text().strip()
    if element.name.startswith("annotation"):
        return ""
    if not (parts := [_latex(child) for child in element.find_all(True, recursive=False)]):
        return element.get_text().strip()
    if element.name in _MATH:
        return _MATH[element.name].format(*parts, "", "")
    joined = {"mtable": r" \\ ", "mtr": " & ", "mfenced": ", "}.get(element.name, "").join(parts)
    return {"msqrt": rf"\sqrt{{{joined}}}", "mfenced": f"({joined})"}.get(element.name, joined)


def _number(items: Tag) -> None:
    found = _LIST_STYLE.search(str(items.get("style", "")))
    kind = _KINDS.get(found[1], "1") if found else str(items.get("type", "1"))
    own, step = items.find_all("li", recursive=False), -1 if items.has_attr("reversed") else 1
    number = _integer(items, "start", len(own) if step < 0 else 1)
    for item in own:
        number = _integer(item, "value", number)
        item[_MARKER], number = f"{item_number(number, kind)}.", number + step


def _rows(table: Tag) -> list[Tag]:
    groups = [child for child in table.children if isinstance(child, Tag)]
    groups.sort(key=lambda group: group.name == "tfoot")
    return [row for group in groups for row in group.children if isinstance(row, Tag) and row.name == "tr"]


def _cells(row: Tag) -> list[Tag]:
    return [cell for cell in row.children if isinstance(cell, Tag) and cell.name in ("td", "th")]


def _fill(element: Tag) -> str:
    found = _BACKGROUND.search(f"{element.get('style', '')};background:{element.get('bgcolor', '')}")
    with suppress(ValueError):
        return bytes(ImageColor.getrgb(found[1])[:3]).hex().upper() if found else ""
    return ""


def _is_layout(table: Tag) -> bool:
    """Mail, above all, is laid out in tables."""
    rows = [_cells(row) for row in _rows(table)]
    if any(cell.name == "th" for row in rows for cell in row):
        return False
    return all(len(row) < 2 for row in rows) or table.find("table") is not None


class _Converter(MarkdownConverter):
    def process_text(self, el: NavigableString, parent_tags: set[str] | None = None) -> str:
        font = next((str(each[_FONT]) for each in el.parents if _FONT in each.attrs), "")
        return in_font(super().process_text(el, parent_tags), font)  # type: ignore[misc]

    def convert_sup(self, el: Tag, text: str, parent_tags: set[str]) -> str:
        return text if "](" in text else raised(text)  # a link is to a footnote

    def convert_sub(self, el: Tag, text: str, parent_tags: set[str]) -> str:
        return lowered(text)

    def convert_strike(self, el: Tag, text: str, parent_tags: set[str]) -> str:
        return struck(text)

    def convert_spaced(self, el: Tag, text: str, parent_tags: set[str]) -> str:
        before, after = (
            "" if isinstance(each, str) and each[edge].isspace() else " "
            for each, edge in ((el.previous_sibling or " ", -1), (el.next_sibling or " ", 0))
        )
        return f"{before}{text}{after}"

    def convert_br(self, el: Tag, text: str, parent_tags: set[str]) -> str:
        return f"{' ' if parent_tags & _HEADINGS else chr(10)}{text}"

    def convert_div(self, el: Tag, text: str, parent_tags: set[str]) -> str:
        """In a cell too, where 1 above 200 is not 1 200."""
        gap = " " if parent_tags & _HEADINGS else "\n\n"
        return f"{gap}{text.strip()}{gap}" if text.strip() else ""

    convert_p = convert_div

    def convert_li(self, el: Tag, text: str, parent_tags: set[str]) -> str:
        marker = el.get(_MARKER, "-")
        return f"{marker} {text.strip()}".replace("\n", "\n   ") + "\n" if text.strip() else "\n"

    def convert_td(self, el: Tag, text: str, parent_tags: set[str]) -> str:
        el[_TEXT] = "\n".join(filter(None, (" ".join(line.split()) for line in text.splitlines())))
        return ""

    convert_th = convert_td

    def convert_tr(self, el: Tag, text: str, parent_tags: set[str]) -> str:
        return ""

    def convert_table(self, el: Tag, text: str, parent_tags: set[str]) -> str:
        rows, count = _rows(el), 0
        fills: tables.Cells = {}
        cells: tables.Cells = {y: {} for y in range(len(rows))}
        for y, row in enumerate(rows):
            x = 0
            for cell in _cells(row):
                while x in cells[y]:
                    x += 1
                own, width = str(cell[_TEXT]), min(max(_integer(cell, "colspan", 1), 1), _MAX_SPAN)
                for below in range(y, min(y + max(_integer(cell, "rowspan", 1) or len(rows), 1), len(rows))):
                    if rows[below].parent is not row.parent:  # a span ends with its head or body
                        break
                    require_length(count := count + width)
                    cells[below] |= dict.fromkeys(range(x, x + width), tables.merged(own, is_below=below > y))
                cells[y][x] = own
                if fill := _fill(cell) or _fill(row):
                    fills.setdefault(y, {})[x] = fill
        for y, notes in colour_notes(cells, fills).items():
            cells[y] |= {x: f"{cells[y].get(x, '')} {note}".strip() for x, note in notes.items()}
        return f"\n\n{text.strip()}\n\n{tables.sparse_table(cells)}\n\n"  # the text is its caption
