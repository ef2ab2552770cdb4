"""Reads an xlsx: each sheet as a table, and then its charts, text boxes and comments."""

import functools
import html
import re
from collections.abc import Iterator

from appliance.media.input.contents import require_length
from appliance.media.input.documents.office.parts import chart_data
from appliance.media.input.documents.office.parts.drawing_text import spell_out
from appliance.media.input.documents.office.parts.package import (
    RELATION,
    Package,
    attribute,
    integer,
    tag,
    words,
)
from appliance.media.input.documents.office.parts.sheet import MAX_ROWS, Sheet, hidden_sheet, sheet_table
from appliance.media.input.documents.office.sheet_cells import YES, S, SheetReader, area, rich_text
from appliance.media.input.documents.typography import check_box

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
                self._package.warnings.append(hidden_sheet(name))
                continue
            sheet = self._sheet(part := self._parts[name])
            table = sheet_table(name, sheet, self._package.warnings, self._check_boxes(part))
            own = [table, *self._drawings(part), *self._notes(sheet, part)]
            blocks += [f"## {name}", *filter(None, own)] if any(own) else []
            require_length(sum(map(len, blocks)))
            self._package.attach_objects(part)
        return "\n\n".join(blocks)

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
            if part and len(rows) * len(columns) <= MAX_ROWS:
                found = self._sheet(part).cells
                grid = [[found.get(y, {}).get(x, "") for x in columns] for y in rows]
                texts += grid[0] if len(grid) == 1 else [" / ".join(filter(None, row)) for row in grid]
        return texts
