"""What the converter passes over in a zipped document: slide numbers, headers, comments and hidden cells."""

import io
import itertools
import posixpath
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

# By the part's name, and then by the tag that holds each.
_REMARKS = {
    r"word/header\d*\.xml": {"hdr": "Page header"},
    r"word/footer\d*\.xml": {"ftr": "Page footer"},
    r"word/comments\.xml|xl/comments[\w/]*\.xml": {"comment": "Comment"},
    r"ppt/comments/[^/]+\.xml": {"cm": "Comment"},
    r"xl/drawings/drawing\d+\.xml": {"txBody": "Text box"},
    r"xl/charts/chart\w*\.xml": {"title": "Chart's title or label"},
    r"content\.xml": {"annotation": "Comment"},
    r"styles\.xml": {"header": "Page header", "footer": "Page footer"},
}
_SHEETS = r"xl/worksheets/[^/]+\.xml"
_HIDDEN = "Its hidden sheets, rows or columns were left out."
_UNCALCULATED = "Some formulas have no saved result, and were left empty. Open it and save it again."
_SIGNS = [
    (r"xl/charts/chart\w*\.xml", rb"chartSpace", "Its charts were left out. Export it as PDF to show them."),
    (r"xl/workbook\.xml", rb'<(\w+:)?sheet [^>]*state="(hidden|veryHidden)"', _HIDDEN),
    (_SHEETS, rb'<(\w+:)?(row|col) [^>]*hidden="(1|true)"', _HIDDEN),
    (_SHEETS, rb'<c (?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(<v ?/>|<v></v>)?</c>', _UNCALCULATED),
]
_OBJECT = r"Object[^/]*/content\.xml|\w+/embeddings/oleObject.*"
_PICTURE = re.compile(r"(?i).*\.(png|jpe?g|gif|bmp|webp|tiff?|avif|heic|emf|wmf|svg)")
_PREVIEW = re.compile(r"(?i)docProps/|Thumbnails/")
_PPTX_NUMBER = (
    '<sp xmlns="http://schemas.openxmlformats.org/presentationml/2006/main">'
    '<nvSpPr><cNvPr id="0" name=""/><cNvSpPr txBox="1"/><nvPr/></nvSpPr><spPr/><txBody>'
    '<p xmlns="http://schemas.openxmlformats.org/drawingml/2006/main"><r><t>[Slide {}]</t></r></p>'
    "</txBody></sp>"
)
_ODP_NUMBER = (
    '<draw:frame presentation:class="title"><draw:text-box><text:p>[Slide {}]</text:p></draw:text-box>'
    "</draw:frame>"
)


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _matching(package: zipfile.ZipFile, pattern: str) -> Iterator[bytes]:
    return (package.read(name) for name in package.namelist() if re.fullmatch(pattern, name))


def _words(element: Element) -> str:
    paragraphs = [each for each in element.iter() if _tag(each) in ("p", "text")]
    for each in element.iter():
        if _tag(each) in ("instrText", "delText"):  # a field's code, and what was struck out
            each.text = ""
        elif _tag(each) in ("tab", "br", "s", "line-break"):
            each.text = " "
    return " ".join(" ".join("".join(each.itertext()) for each in paragraphs).split())


def beside_the_body(package: zipfile.ZipFile) -> tuple[list[str], list[str]]:
    """Lines to put after the text, and warnings of what is in neither."""
    remarks = []
    is_text = b"".join(_matching(package, "mimetype")).endswith((b"text", b"text-template"))
    for pattern, labels in _REMARKS.items():
        if pattern.startswith("styles") and not is_text:  # sheets and slides have placeholders there
            continue
        for part in _matching(package, pattern):
            if not any(tag.encode() in part for tag in labels):
                continue
            for element in ElementTree.fromstring(part).iter():
                if (label := labels.get(_tag(element))) and (words := _words(element)):
                    cell = f" on {element.get('ref')}" if element.get("ref") else ""
                    remarks.append(f"[{label}{cell}] {words}")
    warnings = [
        warning
        for pattern, sign, warning in _SIGNS
        if any(re.search(sign, part) for part in _matching(package, pattern))
    ]
    if any(re.fullmatch(_OBJECT, name) for name in package.namelist()):
        warnings.append("Charts or files embedded in it as objects may be missing.")
    return [*dict.fromkeys(remarks)], [*dict.fromkeys(warnings)]


def picture_names(package: zipfile.ZipFile) -> list[str]:
    """By number, which is the order in which they were put in."""
    names = [name for name in package.namelist() if _PICTURE.fullmatch(name) and not _PREVIEW.match(name)]
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(6), name))


def _slide_names(package: zipfile.ZipFile) -> list[str]:
    """In the order of the show, which is not that of the names."""
    links = {
        link.get("Id"): posixpath.normpath(posixpath.join("/ppt", link.get("Target", ""))).lstrip("/")
        for part in _matching(package, r"ppt/_rels/presentation\.xml\.rels")
        for link in ElementTree.fromstring(part)
    }
    return [
        links.get(value, "")
        for part in _matching(package, r"ppt/presentation\.xml")
        for slide in ElementTree.fromstring(part).iter()
        if _tag(slide) == "sldId"
        for key, value in slide.items()
        if key.endswith("}id")
    ]


def prepared(package: zipfile.ZipFile) -> bytes:
    """A copy in which each slide begins with its number, and no comment stands within the text."""
    slides = {name: number for number, name in enumerate(_slide_names(package), 1)}
    numbers = itertools.count(1)
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as output:
        for name in dict.fromkeys(package.namelist()):
            part = package.read(name) if re.search(r"\.(xml|rels)$|^mimetype$", name) else b""
            if name in slides:
                box = _PPTX_NUMBER.format(slides[name]).encode()
                part = re.sub(rb"<(\w+:)?spTree\b[^>]*>", rb"\g<0>" + box, part, count=1)
            elif name == "content.xml":
                part = re.sub(rb"(?s)<office:annotation[ >].*?</office:annotation>", b"", part)
                part = re.sub(
                    rb"<draw:page(\s[^>]*)?>",
                    lambda page: page[0] + _ODP_NUMBER.format(next(numbers)).encode(),
                    part,
                )
            output.writestr(name, part)
    return copy.getvalue()
