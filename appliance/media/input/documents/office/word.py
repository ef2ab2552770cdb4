"""Prepares a docx: its symbols, raised text, form fields, numbering and charts become what anydoc reads."""

import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element, SubElement

from appliance.media.input.contents import require_length
from appliance.media.input.documents.cell_colours import colour_notes
from appliance.media.input.documents.office.parts import chart_data
from appliance.media.input.documents.office.parts.converter import kept_whole
from appliance.media.input.documents.office.parts.package import (
    TRACKED,
    Package,
    integer,
    shift_texts,
    tag,
    words,
)
from appliance.media.input.documents.typography import HIDDEN_TEXT, check_box, in_font, in_fonts, symbol_field

W = "{http://schemas.openxmlformats.org/wordprocessingml/2006/main}"
_REMARKS = {"hdr": "Page header", "ftr": "Page footer", "comment": "Comment"}
_SHIFTS = {"superscript": 1, "subscript": -1}
_MIN_SHIFT, _MAX_SHIFTED = 4, 4  # text that was moved by hand: half points, and characters

_Properties = list[Element]  # those that override come first


def prepare(package: Package) -> None:
    main = package.link("", "officeDocument") or "word/document.xml"
    styles = _Styles(package.xml(package.link(main, "styles")))
    numbering = package.xml(package.link(main, "numbering"))
    kinds = "footnotes", "endnotes", "header", "footer", "comments"
    for name in [main, *(name for kind in kinds for name in package.links(main, kind).values())]:
        root = package.xml(name)
        _accept_changes(root, package)
        require_length(sum(len(each.text or "") for each in root.iter(f"{W}t")))
        _unwrap_controls(root)
        _number(root, styles, numbering)
        links = package.links(name)
        for paragraph in root.iter(f"{W}p"):
            inherited = styles.chain(_value(paragraph, "pPr/pStyle"), "rPr")
            pieces = []
            for run in _runs(paragraph):
                own = [*run.findall(f"{W}rPr"), *styles.chain(_value(run, "rPr/rStyle"), "rPr")]
                pieces += _spell_out(run, [*own, *inherited], package, links)
            shift_texts(pieces)
            _fill_symbol_fields(paragraph)
        for table in root.iter(f"{W}tbl"):
            _note_colours(table)
        for element in (root, *root):
            if label := _REMARKS.get(tag(element)):
                package.remark(label, words(element))
        package.attach_objects(name)
        package.rewrite(name, root)


def _find(element: Element, path: str) -> Element | None:
    found: Element | None = element
    for step in path.split("/"):
        found = None if found is None else found.find(W + step)
    return found


def _value(element: Element, path: str, name: str = "val") -> str:
    return "" if (found := _find(element, path)) is None else found.get(W + name, "")


def _first(properties: _Properties, path: str, name: str = "val") -> str:
    return next(filter(None, (_value(each, path, name) for each in properties)), "")


def _is_on(properties: _Properties, *names: str) -> bool:
    """By the first of these switches that is set either way."""
    found = (switch for each in properties for name in names for switch in each.findall(W + name))
    return next((switch.get(f"{W}val") not in ("0", "false", "off") for switch in found), False)


class _Styles:
    def __init__(self, root: Element) -> None:
        self._styles = {style.get(f"{W}styleId"): style for style in root.iter(f"{W}style")}

    def chain(self, name: str, kind: str) -> _Properties:
        """The properties of a style, and of those that it is based on."""
        seen: list[Element] = []
        while (style := self._styles.get(name)) is not None and style not in seen:
            seen.append(style)
            name = _value(style, "basedOn")
        return [each for style in seen for each in style.findall(W + kind)]


def _runs(parent: Element) -> Iterator[Element]:
    """Without those of text boxes, which have paragraphs of their own."""
    for child in parent:
        yield from [child] if child.tag == f"{W}r" else _runs(child)


def _accept_changes(root: Element, package: Package) -> None:
    """anydoc skips deleted words, but would keep a deleted row, and give a deleted item a number."""
    if all(next(root.iter(W + name), None) is None for name in ("ins", "del", "moveFrom")):
        return
    package.warnings.append(TRACKED)

    def is_deleted(child: Element) -> bool:
        is_joined = any(_find(child, f"pPr/rPr/{name}") is not None for name in ("del", "moveFrom"))
        return (
            child.tag in (f"{W}del", f"{W}moveFrom")
            or _find(child, "trPr/del") is not None
            or (is_joined and all(tag(each) == "pPr" or not len(each) or is_deleted(each) for each in child))
        )

    for parent in root.iter():
        parent[:] = [child for child in parent if not is_deleted(child)]


def _unwrap_controls(root: Element) -> None:
    for control in root.iter(f"{W}sdt"):
        if _find(control, "sdtPr/showingPlcHdr") is not None:
            for index, text in enumerate(texts := [*control.iter(f"{W}t")]):
                text.text = "[not filled in: " * (index == 0) + (text.text or "") + "]" * (text is texts[-1])
    for table in root.iter(f"{W}tbl"):  # the rows of a repeating section
        while table.find(f"{W}sdt") is not None:
            table[:] = [
                row
                for child in table
                for row in (child.findall(f"{W}sdtContent/*") if tag(child) == "sdt" else [child])
            ]


def _note_colours(table: Element) -> None:
    rows = [row.findall(f"{W}tc") for row in table.findall(f"{W}tr")]
    fills = {
        y: {x: _value(cell, "tcPr/shd", "fill") for x, cell in enumerate(row)} for y, row in enumerate(rows)
    }
    if any(fill not in ("", "auto") for row in fills.values() for fill in row.values()):
        texts = {
            y: {x: "".join(cell.itertext()).strip() for x, cell in enumerate(row)}
            for y, row in enumerate(rows)
        }
        for y, notes in colour_notes(texts, fills).items():
            for x, note in notes.items():
                for paragraph in rows[y][x].findall(f"{W}p")[-1:]:
                    SubElement(paragraph, f"{W}r").append(_text(f"\xa0{note}"))


def _number(root: Element, styles: _Styles, numbering: Element) -> None:
    """Gives each item its own level and list. Lists with one definition count on from one another."""
    lists = {each.get(f"{W}numId"): each for each in numbering.findall(f"{W}num")}
    counting: dict[str, str] = {}
    for own in root.iterfind(f".//{W}p/{W}pPr"):
        properties = [own, *styles.chain(_value(own, "pStyle"), "pPr")]
        if (definition := lists.get(chosen := _first(properties, "numPr/numId"))) is None:
            continue
        shared = _value(definition, "abstractNumId")
        if shared not in counting or _find(definition, "lvlOverride") is not None:
            counting[shared] = chosen
        values = {"ilvl": _first(properties, "numPr/ilvl"), "numId": counting[shared]}
        own[:] = [child for child in own if tag(child) != "numPr"]
        SubElement(own, f"{W}numPr").extend(
            Element(W + name, {f"{W}val": value}) for name, value in values.items() if value
        )


def _spell_out(
    run: Element, properties: _Properties, package: Package, links: dict[str, str]
) -> list[tuple[Element, int]]:
    """Returns its texts and breaks, each with its shift, which has yet to be applied."""
    if _is_on(properties, "vanish") and run.find(f"{W}t") is not None:
        package.warnings.append(HIDDEN_TEXT)
        run[:] = [child for child in run if tag(child) != "t"]
    fonts = _first(properties, "rFonts", "ascii"), _first(properties, "rFonts", "hAnsi")
    shift = _SHIFTS.get(_first(properties, "vertAlign"), 0)
    if abs(moved := integer(_first(properties, "position"))) >= _MIN_SHIFT:
        shift = shift or (1 if moved > 0 else -1) * (0 < len(run.findtext(f"{W}t", "")) <= _MAX_SHIFTED)
    children = []
    for child in run:
        if child.tag == f"{W}t":
            child.text = in_fonts(child.text or "", *fonts)
        elif text := _unread_text(child):
            children.append(_text(text))
        elif charts := chart_data.take_charts(child, package, links):
            children.append(_text(kept_whole(charts)))
            shift = 0
        children.append(child)
    run[:] = children
    return [(each, shift * (tag(each) == "t")) for each in run if tag(each) in ("t", "tab", "br", "cr")]


def _fill_symbol_fields(paragraph: Element) -> None:
    """Word seldom saves their results."""
    for simple in paragraph.findall(f"{W}fldSimple"):
        if not "".join(simple.itertext()).strip():
            SubElement(simple, f"{W}r").append(_text(symbol_field(simple.get(f"{W}instr", ""))))
    code = ""
    for run in _runs(paragraph):
        for child in [*run]:
            if child.tag == f"{W}instrText":
                code += child.text or ""
            elif child.tag == f"{W}t":
                code = ""
            elif code and child.get(f"{W}fldCharType") == "end":
                run.append(_text(symbol_field(code)))
                code = ""


def _text(text: str) -> Element:
    (element := Element(f"{W}t")).text = text
    return element


def _unread_text(child: Element) -> str:
    match tag(child):
        case "noBreakHyphen":
            return "-"
        case "sym" if re.fullmatch("[0-9A-Fa-f]{2,4}", code := child.get(f"{W}char", "")):
            sign = chr(int(code, 16))
            return in_font(sign, child.get(f"{W}font", "")) if sign.isprintable() or sign >= "\ue000" else ""
        case "ruby":
            base, guide = (
                "".join(t.text or "" for t in child.iterfind(f"{W}{n}//{W}t")) for n in ("rubyBase", "rt")
            )
            child.clear()
            return f"{base}({guide})"
        case "fldChar" if (box := _find(child, "ffData/checkBox")) is not None:
            return check_box(_is_on([box], "checked", "default"))
        case "fldChar" if (choices := _find(child, "ffData/ddList")) is not None:
            entries = dict(enumerate(each.get(f"{W}val", "") for each in choices.findall(f"{W}listEntry")))
            return entries.get(integer(_value(choices, "result") or _value(choices, "default")), "")
    return ""
