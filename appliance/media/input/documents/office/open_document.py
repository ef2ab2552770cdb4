"""Prepares an odt or odp: its symbols, raised text, form fields and charts become what anydoc reads."""

import posixpath
import re
from xml.etree.ElementTree import Element, SubElement

from appliance.media.input.documents import tables
from appliance.media.input.documents.office.parts import chart_data
from appliance.media.input.documents.office.parts.cell_formats import signed
from appliance.media.input.documents.office.parts.converter import kept_whole
from appliance.media.input.documents.office.parts.package import (
    TRACKED,
    Package,
    attribute,
    integer,
    tag,
    words,
)
from appliance.media.input.documents.office.parts.reading_order import Box, sort_shapes
from appliance.media.input.documents.typography import HIDDEN_TEXT, check_box, struck, styled

OFFICE, TEXT, DRAW, TABLE, STYLE, PRESENTATION = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("office", "text", "drawing", "table", "style", "presentation")
)
_PROPERTIES = "font-name", "text-position", "display", "text-line-through-style", "background-color"
_POINTS = {"cm": 72 / 2.54, "mm": 72 / 25.4, "in": 72, "pt": 1}
_MARGINS = {"header": "Page header", "footer": "Page footer"}


def prepare(package: Package, kind: str) -> None:
    root, writer = package.xml("content.xml"), Speller(package)
    writer.learn(root)
    if kind == "odt":  # slides have placeholders there
        for margin in writer.shared.iterfind(f".//{STYLE}master-page/*"):
            if label := _MARGINS.get(tag(margin).partition("-")[0]):
                writer.spell_out(margin, {})
                package.remark(label, words(margin))
    for body in root.iterfind(f"{OFFICE}body"):
        writer.spell_out(body, {})
    if root.find(f".//{TEXT}changed-region") is not None:
        package.warnings.append(TRACKED)
    for text in root.iter(f"{OFFICE}text"):  # anydoc skips the frames that are anchored to a page
        for index, child in enumerate(text):
            if child.tag.startswith(DRAW) or child.tag == f"{TEXT}span":
                text[index] = Element(f"{TEXT}p")
                text[index].append(child)
    for number, page in enumerate(root.iter(f"{DRAW}page"), 1):
        sort_shapes(page, _box)
        page.insert(0, frame := Element(f"{DRAW}frame", {f"{PRESENTATION}class": "title"}))
        _fill(frame, f"[Slide {number}]")
    package.rewrite("content.xml", root)


def _box(shape: Element) -> Box | None:
    sizes = [
        re.fullmatch(r"(-?\d+\.?\d*)(cm|mm|in|pt)", attribute(shape, name))
        for name in ("x", "y", "width", "height")
    ]
    points = [float(size[1]) * _POINTS[size[2]] for size in sizes if size]
    return Box(*points) if len(points) == len(sizes) and words(shape) else None


def _fill(frame: Element, text: str) -> None:
    frame[:] = []
    SubElement(SubElement(frame, f"{DRAW}text-box"), f"{TEXT}p", whole="").text = text


def _shift(position: str) -> int:
    """From such as "super 58%" and "-33% 100%"."""
    height = position.partition(" ")[0]
    return {"super": 1, "sub": -1}.get(height) or integer(re.split("[.%]", height)[0])


def _field(element: Element) -> str:
    """A form field that came from Word."""
    values = [(attribute(each, "name"), attribute(each, "value")) for each in element]
    if attribute(element, "type").endswith("FORMCHECKBOX"):
        return check_box(("Checkbox_Checked", "true") in values)
    entries = dict(enumerate(value for name, value in values if name == "Dropdown_ListEntry"))
    return entries.get(integer(dict(values).get("Dropdown_Selected")), "")


def _control(control: Element) -> str:
    label = attribute(control, "label")
    if tag(control) in ("checkbox", "radio"):
        is_ticked = attribute(control, "current-state") == "checked"
        return f"{check_box(is_ticked or attribute(control, 'current-selected') == 'true')} {label}"
    if tag(control) == "password":
        return ""
    chosen = [attribute(each, "label") for each in control if attribute(each, "current-selected") == "true"]
    return ", ".join(chosen) or attribute(control, "current-value") or words(control) or label


class Speller:
    """Puts what styles, fields and objects say into the text. anydoc marks struck text by itself."""

    def __init__(self, package: Package, *, marks_struck: bool = False) -> None:
        self._package, self._marks_struck = package, marks_struck
        self._styles: dict[str, dict[str, str]] = {}
        self._fonts: dict[str, str] = {}
        self._controls: dict[str, Element] = {}
        self.shared = package.xml("styles.xml") if package.read("styles.xml") else Element("")
        self.learn(self.shared)

    def learn(self, root: Element) -> None:
        self._controls |= {attribute(each, "id"): each for each in root.iterfind(".//{*}form/*")}
        for face in root.iter(f"{STYLE}font-face"):
            self._fonts[attribute(face, "name")] = attribute(face, "font-family").strip("'")
        for style in root.iter(f"{STYLE}style"):
            values = {key: value for own in style for key in _PROPERTIES if (value := attribute(own, key))}
            self._styles[attribute(style, "name")] = (
                self.style(attribute(style, "parent-style-name")) | values
            )

    def style(self, name: str) -> dict[str, str]:
        return self._styles.get(name, {})

    def spell_out(self, element: Element, style: dict[str, str]) -> None:
        if name := element.get(f"{TEXT}style-name") or element.get(f"{TABLE}style-name"):
            style = style | self.style(name)
        if (text := self._replacement(element)) is not None:
            element.tag, element.text, element[:] = f"{TEXT}span", text, []
            return
        if element.tag == f"{DRAW}frame" and (chart := self._chart(element)):
            _fill(element, kept_whole(chart))
            return
        element.text = self.shown(element.text, style)
        for child in element:
            self.spell_out(child, style)
            child.tail = self.shown(child.tail, style)
        if (
            element.get(f"{OFFICE}value", "").startswith("-")
            and (shown := element.find(f"{TEXT}p")) is not None
        ):
            shown.text, shown[:] = signed("".join(shown.itertext()), is_negative=True), []

    def shown(self, text: str | None, style: dict[str, str]) -> str | None:
        if not (text and style):
            return text
        if style.get("display") == "none":
            self._package.warnings.append(HIDDEN_TEXT)
            return None
        font = style.get("font-name", "")
        position = style.get("text-position")
        text = styled(text, self._fonts.get(font, font), _shift(position) if position else 0)
        return (
            struck(text)
            if self._marks_struck and style.get("text-line-through-style", "none") != "none"
            else text
        )

    def _replacement(self, element: Element) -> str | None:
        match tag(element):
            case "annotation":
                self._package.remark("Comment", words(element))
                return ""
            case "fieldmark" | "fieldmark-start":
                return _field(element)
            case "control" if (control := self._controls.get(attribute(element, "control"))) is not None:
                return _control(control)
        return None

    def _chart(self, frame: Element) -> str:
        if frame.find(f"{DRAW}object-ole") is not None:
            self._package.warnings.append("An embedded object was left out.")
        if not (folder := attribute(frame.find(f"{DRAW}object"), "href")):
            return ""
        root = self._package.xml(posixpath.normpath(f"{folder}/content.xml"))
        if (chart := root.find(".//{*}chart/{*}chart")) is None:
            if tag(root) != "math":
                self._package.warnings.append("An embedded object was left out.")
            return ""
        kinds = [
            attribute(each, "class").rpartition(":")[2] for each in (chart, *chart.iterfind(".//{*}series"))
        ]
        title = " ".join(words(each) for each in chart if tag(each) in ("title", "subtitle"))
        axes = [words(each) for each in chart.iterfind(".//{*}axis/{*}title")]
        rows = [[words(cell) for cell in row] for row in chart.iter(f"{TABLE}table-row")]
        if not rows:
            self._package.warnings.append(chart_data.NO_DATA)
        for domain in chart.iterfind(".//{*}domain"):  # the columns that place a scatter's points
            found = re.match(r"local-table\.\$([A-Z])\$2:\.\$\1", attribute(domain, "cell-range-address"))
            if found and rows and (column := ord(found[1]) - ord("A")) < len(rows[0]):
                rows[0][column] = "x" if "bubble" not in kinds else f"{rows[0][column]} (position)"
        rows = [["" if cell == "NaN" else cell for cell in row] for row in rows]  # its word for no value
        return f"{chart_data.heading([*filter(None, kinds)], title, axes)}\n\n{tables.table(rows)}"
