"""Prepares a pptx: its slides' numbers, symbols, raised text and charts become what anydoc reads."""

import functools
from xml.etree.ElementTree import Element, SubElement

from appliance.media.input.documents.office.parts import chart_data
from appliance.media.input.documents.office.parts.converter import kept_whole
from appliance.media.input.documents.office.parts.drawing_text import A, spell_out
from appliance.media.input.documents.office.parts.package import RELATION, Package, integer, tag, words
from appliance.media.input.documents.office.parts.reading_order import Box, sort_shapes

P = "{http://schemas.openxmlformats.org/presentationml/2006/main}"


def prepare(package: Package) -> None:
    main = package.link("", "officeDocument") or "ppt/presentation.xml"
    names = package.links(main)
    template = functools.cache(package.xml)
    for number, slide in enumerate(package.xml(main).iter(f"{P}sldId"), 1):
        name = names.get(slide.get(RELATION, ""), f"slide {number}")
        root, links = package.xml(name), package.links(name)
        layout = package.link(name, "slideLayout")
        parts = filter(None, [layout, layout and package.link(layout, "slideMaster")])
        box_of = functools.partial(_box, [template(part) for part in parts if package.read(part)])
        for group in [*root.iter(f"{P}spTree"), *root.iter(f"{P}grpSp")]:
            sort_shapes(group, box_of)
        for tree in root.iter(f"{P}spTree"):
            shapes = [_text_box(f"[Slide {number}{', hidden' * (root.get('show') in ('0', 'false'))}]")]
            for shape in tree:
                charts = chart_data.take_charts(shape, package, links)
                shapes += [shape, _text_box(kept_whole(charts))] if charts else [shape]
            tree[:] = shapes
        for footer in root.iter(f"{P}sp"):
            if footer.find(f".//{P}ph[@type='ftr']") is not None:
                package.remark("Slide footer", words(footer))
        package.rewrite(name, spell_out(root))
        for other in package.links(name, "notesSlide|diagramData").values():
            package.rewrite(other, spell_out(package.xml(other)))
        for comment in package.xml(package.link(name, "comments")):
            if tag(comment) == "cm":
                package.remark(f"Comment on slide {number}", words(comment))
        package.attach_objects(name)


def _box(templates: list[Element], shape: Element) -> Box | None:
    """Of a shape that says something. A placeholder may lie where the layout or the master has it."""
    if tag(shape) != "graphicFrame" and shape.find(f".//{A}t") is None:
        return None
    holders = [shape]
    if (own := shape.find(f"*/*/{P}ph")) is not None:
        for template, key, default in zip(templates, ("idx", "type"), ("0", "body"), strict=False):
            holders += [
                each
                for each in template.iter(f"{P}sp")
                if any(ph.get(key, default) == own.get(key, default) for ph in each.iter(f"{P}ph"))
            ]
    for holder in holders:
        for place in [*holder.findall(f"{P}xfrm"), *holder.findall(f"*/{A}xfrm")]:
            sizes = {
                key: value for each in place if tag(each) in ("off", "ext") for key, value in each.items()
            }
            return Box(*(integer(sizes.get(key)) for key in ("x", "y", "cx", "cy")))
    return None


def _text_box(text: str) -> Element:
    inner = shape = Element(f"{P}sp")
    for name in f"{P}txBody", f"{A}p", f"{A}r", f"{A}t":
        inner = SubElement(inner, name)
    inner.text = text
    return shape
