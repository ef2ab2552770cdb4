"""Reads an xlsx: each sheet as a table, and then its charts, text boxes and comments."""

import functools
import html
import re
from collections.abc import Iterator

from appliance.media.input.contents import require_length
from appliance.media.input.documents import tables
from appliance.media.input.documents.office import chart_data
from appliance.media.input.documents.office.drawing_text import spell_out
from appliance.media.input.documents.office.package import RELATION, Package, attribute, integer, tag, words
from appliance.media.input.documents.office.sheet_cells import YES, S, Sheet, SheetReader, area, rich_text
from appliance.media.input.documents.typography import check_box

_MAX_ROWS = 1 << 20
_MARGIN_CODES = re.compile(r'&(?:"[^"]*"|K\w{6}|\d+|[A-Z])')


def read_workbook(package: Package) -> str:
    return _Workbook(package).as_markdown()


class _Workbook:
    def __init__(self, package: Package) -> None:
        main = package.link("", "officeDocument") or "xl/workbook.xml"
        root, links = package.xml(main), package.links(main)
        self._package, self._listed = package, root.findall(f"{S}sheets/{S}sheet")
        self._parts = {each.get("name"): links.get(each.get(RELATION, ""), "sheet") for each in self._listed}
        self._names = {each.get("name"): each.text or "" for each in root.iter(f"{S}definedName")}
        from_1904 = attribute(root.find(f"{S}workbookPr"), "date1904") in YES
        self._sheet = functools.cache(SheetReader(package, main, from_1904=from_1904).read)

    def as_markdown(self) -> str:
        blocks: list[str] = []
        for listed in self._listed:
            name = listed.get("name", "")
            if listed.get("state", "visible") != "visible":
                self._package.warnings.append(f"Its hidden sheet {name} was left out.")
                continue
            sheet = self._sheet(part := self._parts[name])
            own = [self._table(name, sheet, part), *self._drawings(part), *self._notes(sheet, part)]
            blocks += [f"## {name}", *filter(None, own)] if any(own) else []
            require_length(sum(map(len, blocks)))
            self._package.attach_objects(part)
        return "\n\n".join(blocks)

    def _table(self, name: str, sheet: Sheet, part: str) -> str:
        cells = {y: dict(row) for y, row in sheet.cells.items()} if sheet.merges else sheet.cells
        _spread_merges(sheet, cells)
        for y, x, text in self._check_boxes(part):
            row = cells.setdefault(y, {})
            row[x] = f"{row.get(x, '')} {text}".strip()
        rows, columns = sheet.hidden_rows, sheet.hidden_columns
        if any(row and (y in rows or not columns.isdisjoint(row)) for y, row in cells.items()):
            self._package.warnings.append(f"The hidden or filtered rows or columns of {name} were left out.")
            cells = {
                y: {x: row[x] for x in row if x not in columns} for y, row in cells.items() if y not in rows
            }
            if rows:  # a row that is hidden leaves no gap
                numbers = (y for y in range(1, min(max(cells, default=0), _MAX_ROWS) + 1) if y not in rows)
                cells = {new: cells[y] for new, y in enumerate(numbers) if y in cells}
        return tables.sparse_table(cells)

    def _check_boxes(self, part: str) -> Iterator[tuple[int, int, str]]:
        """By row and column. Their drawings are in VML, which is often not well formed."""
        for name in self._package.links(part, "vmlDrawing").values():
            for shape in self._package.read(name).decode(errors="replace").split("<v:shape ")[1:]:
                anchor = re.search(r"Anchor>\s*(\d+),\s*\d+,\s*(\d+),", shape)
                if anchor and re.search('ObjectType="(Checkbox|Radio)"', shape):
                    label = re.sub("<[^>]*>", "", "".join(re.findall("(?s)<v:textbox.*</v:textbox>", shape)))
                    box = check_box(bool(re.search(r"Checked>\s*1", shape)))
                    text = " ".join([box, *html.unescape(label).split()])
                    yield integer(anchor[2]) + 1, integer(anchor[1]) + 1, text

    def _drawings(self, part: str) -> Iterator[str]:
        for name in self._package.links(part, "drawing").values():
            links = self._package.links(name)
            for anchor in spell_out(self._package.xml(name)):
                for holder in anchor:
                    yield chart_data.take_charts(holder, self._package, links, self._lookup)
                # A check box has a shape here too, which is hidden.
                for shape in anchor.iterfind(".//{*}sp"):
                    if attribute(shape.find(".//{*}cNvPr"), "hidden") not in YES and (text := words(shape)):
                        yield f"[Text box] {text}"
            for diagram in self._package.links(name, "diagramData").values():
                yield f"[Diagram] {words(spell_out(self._package.xml(diagram)))}"

    def _notes(self, sheet: Sheet, part: str) -> Iterator[str]:
        for comment in self._package.xml(self._package.link(part, "comments")).iter(f"{S}comment"):
            text = " ".join("".join(map(rich_text, comment.findall(f"{S}text"))).split())
            yield f"[Comment on {comment.get('ref')}] {text}"
        for margin in sheet.margins:
            pieces = (_MARGIN_CODES.sub(" ", piece) for piece in (margin.text or "").split("&&"))
            if (text := " ".join("&".join(pieces).split())) not in ("", "Page", "Page of"):
                yield f"[Page {tag(margin)[-len('header') :].lower()}] {text}"

    def _lookup(self, formula: str) -> list[str]:
        texts: list[str] = []
        for quoted, bare, cells in re.findall(
            r"(?:'((?:[^']|'')+)'|([^!,(']+))!([$A-Z0-9:]+)", self._names.get(formula, formula)
        ):
            rows, columns = area(cells)
            part = self._parts.get(bare or quoted.replace("''", "'"))
            if part and len(rows) * len(columns) <= _MAX_ROWS:
                found = self._sheet(part).cells
                grid = [[found.get(y, {}).get(x, "") for x in columns] for y in rows]
                texts += grid[0] if len(grid) == 1 else [" / ".join(filter(None, row)) for row in grid]
        return texts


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
