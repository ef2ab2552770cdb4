"""A chart of any kind in a docx, pptx or xlsx, as its titles and a table of its data."""

import re
from collections.abc import Callable, Iterator
from xml.etree.ElementTree import Element

from appliance.media.input.documents import tables
from appliance.media.input.documents.office.parts import cell_formats
from appliance.media.input.documents.office.parts.drawing_text import spell_out
from appliance.media.input.documents.office.parts.package import (
    RELATION,
    Package,
    attribute,
    integer,
    tag,
    words,
)

NO_DATA = "A chart's data is not in the file, and was left out."

Points = dict[int, str]
Lookup = Callable[[str], list[str]]  # the texts of the cells that a formula names
_Series = tuple[str, Points, list[tuple[str, Points]]]  # what its labels are, they, and its named columns
_NEWER_KINDS = {"clusteredColumn": "histogram", "paretoLine": "Pareto", "regionMap": "map"}


def heading(kinds: list[str], title: str, axes: list[str]) -> str:
    names = (re.sub("(?<=[a-z])(?=[A-Z0-9])", " ", _NEWER_KINDS.get(kind, kind)).lower() for kind in kinds)
    line = f"[Chart: {', '.join(dict.fromkeys(names))}] {title}".strip()
    return f"{line}\nAxes: {'; '.join(filter(None, axes))}" if any(axes) else line


def take_charts(
    holder: Element, package: Package, links: dict[str, str], lookup: Lookup | None = None
) -> str:
    """Those in a drawing. They are taken out of it, since anydoc would read some kinds too."""
    if not len(holder) or not (references := holder.findall(".//{*}graphicData/{*}chart")):
        return ""
    names = dict.fromkeys(links.get(each.get(RELATION, ""), "chart") for each in references)
    for each in references:
        each.clear()
    if tag(holder) == "AlternateContent" and holder.find("{*}Choice//{*}t") is None:
        holder.clear()  # the rest says that older programs cannot show it
    return "\n\n".join(_Chart(package, name, lookup).as_markdown() for name in names)


class _Chart:
    def __init__(self, package: Package, name: str, lookup: Lookup | None) -> None:
        self._package, self._lookup = package, lookup
        self._root = spell_out(package.xml(name))
        self._from_1904 = attribute(self._root.find("{*}date1904"), "val") in ("1", "true")

    def as_markdown(self) -> str:
        plots = self._root.findall(".//{*}plotArea/*")
        kinds = [tag(plot).removesuffix("Chart") for plot in plots if tag(plot).endswith("Chart")]
        kinds += [each.get("layoutId", "") for each in self._root.iterfind(".//{*}series")]
        title = self._label(self._root.find("{*}chart/{*}title"))
        blocks = [heading(kinds, title, [self._label(plot.find("{*}title")) for plot in plots])]
        # Series that have the same labels share a table.
        groups: dict[tuple[object, ...], _Series] = {}
        for kind, labels, columns in self._series():
            if not any(any(points.values()) for _, points in columns):
                self._package.warnings.append(NO_DATA)
            groups.setdefault((kind, *labels.items()), (kind, labels, []))[2].extend(columns)
        for kind, labels, columns in groups.values():
            indices = sorted({*labels, *(index for _, points in columns for index in points)})
            rows = [
                [labels.get(index, "" if labels else str(index + 1)), *(p.get(index, "") for _, p in columns)]
                for index in indices
            ]
            blocks.append(tables.table([[kind, *(name for name, _ in columns)], *rows]))
        return "\n\n".join(blocks)

    def _series(self) -> Iterator[_Series]:
        for number, series in enumerate(self._root.iterfind(".//{*}ser"), 1):
            name = self._label(series.find("{*}tx")) or f"Series {number}"
            x, y, size, labels, values = (
                self._points(series.find(f"{{*}}{part}"))
                for part in ("xVal", "yVal", "bubbleSize", "cat", "val")
            )
            sizes = [(f"{name}, size", size)] if size else []
            yield ("x", x, [(name, y), *sizes]) if y else ("Category", labels, [(name, values)])
        # The kinds that came with Office 2016, such as waterfalls and tree maps.
        data = {each.get("id"): each for each in self._root.iterfind("{*}chartData/{*}data")}
        for number, series in enumerate(self._root.iterfind(".//{*}series"), 1):
            if (own := data.get(attribute(series.find("{*}dataId"), "val"))) is not None:
                name = self._label(series.find("{*}tx")) or f"Series {number}"
                columns = [(name, self._points(each)) for each in own if each.get("type") != "cat"]
                yield "Category", self._points(own.find("*[@type='cat']")), columns

    def _label(self, holder: Element | None) -> str:
        if holder is None:
            return ""
        typed = holder.find(".//{*}rich")
        stored = " ".join(each.text or "" for each in holder.iterfind(".//{*}v"))
        return words(typed) if typed is not None else stored or " ".join(self._points(holder).values())

    def _points(self, holder: Element | None) -> Points:
        if holder is None:
            return {}
        if holder.find(".//{*}pt") is None:  # only Excel itself saves a copy of the cells
            formula = holder.findtext(".//{*}f")
            return dict(enumerate(self._lookup(formula))) if formula and self._lookup else {}
        points: Points = {}
        outermost_first = [self._level(level) for level in holder.iter() if level.find("{*}pt") is not None][
            ::-1
        ]
        current = [""] * len(outermost_first)
        for index in sorted({index for level in outermost_first for index in level}):
            # An outer label stands only at the first of its points.
            current = [level.get(index, last) for level, last in zip(outermost_first, current, strict=True)]
            points[index] = " / ".join(filter(None, current))
        return points

    def _level(self, level: Element) -> Points:
        code = level.findtext("{*}formatCode") or level.get("formatCode")
        is_numeric = bool(code) or tag(level) in ("numCache", "numLit")
        values = {
            integer(point.get("idx")): (
                "".join(point.itertext()).strip(),
                point.get("formatCode") or code or 0,
            )
            for point in level.iterfind("{*}pt")
        }
        numbers = [value for value in values.values() if is_numeric and cell_formats.is_number(value[0])]
        shown = cell_formats.displayed(numbers, from_1904=self._from_1904)
        return {index: shown.get(value) or value[0] for index, value in values.items()}
