"""Prepares a pptx: its slides' numbers, symbols, raised text and charts become what anydoc reads."""

from xml.etree.ElementTree import Element, SubElement

from appliance.media.input.documents.office.parts import chart_data
from appliance.media.input.documents.office.parts.converter import kept_whole
from appliance.media.input.documents.office.parts.drawing_text import A, spell_out
from appliance.media.input.documents.office.parts.package import RELATION, Package, tag, words

P = "{http://schemas.openxmlformats.org/presentationml/2006/main}"


def prepare(package: Package) -> None:
    main = package.link("", "officeDocument") or "ppt/presentation.xml"
    names = package.links(main)
    for number, slide in enumerate(package.xml(main).iter(f"{P}sldId"), 1):
        name = names.get(slide.get(RELATION, ""), f"slide {number}")
        root, links = package.xml(name), package.links(name)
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


def _text_box(text: str) -> Element:
    inner = shape = Element(f"{P}sp")
    for name in f"{P}txBody", f"{A}p", f"{A}r", f"{A}t":
        inner = SubElement(inner, name)
    inner.text = text
    return shape
