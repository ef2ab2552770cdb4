"""Reads a PDF with PDFium: its text, what was filled in or noted on it, and the pages that are pictures."""

import ctypes
import hashlib
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any

import numpy as np
import pypdfium2 as pdfium
import pypdfium2.raw as raw

from appliance.errors import InvalidRequest
from appliance.media.input.contents import PAGE_SIDE, Contents, Picture, Role, require_length, require_pages

_FEW_CHARACTERS = 200  # a scanner's stamp, or a page number
_SCAN_SHARE, _FIGURE_SHARE = 0.3, 0.05  # of the page's area
_SPECK_AREA = 200  # in square points: 5 mm a side, as a bullet has
_MANY_SHAPES = 200  # a drawing, or letters that were turned into outlines
_WORD_SHAPES = 50  # one such word
_TICKED = (raw.FPDF_FORMFIELD_CHECKBOX, raw.FPDF_FORMFIELD_RADIOBUTTON)
_DEEPEST_FORM = 15


def read_pdf(data: bytes, max_pictures: int) -> Contents:
    try:
        with closing(pdfium.PdfDocument(data)) as document:
            return _read(document, max_pictures)
    except pdfium.PdfiumError as error:
        if error.err_code in (raw.FPDF_ERR_PASSWORD, raw.FPDF_ERR_SECURITY):
            raise InvalidRequest("The PDF needs a password.") from None
        raise InvalidRequest("The PDF cannot be read: it is damaged or cut off.") from error


def _read(document: Any, max_pictures: int) -> Contents:
    contents, length = Contents([], has_text=False), 0
    marks: dict[bytes, int] = {}  # the first page with each
    if document.get_formtype() == raw.FORMTYPE_XFA_FULL:
        contents.warnings.append("It is an XFA form, whose fields were left out. Print it to a new PDF.")
    elif document.get_formtype() != raw.FORMTYPE_NONE:
        document.init_forms()
    require_pages(len(document))
    for number in range(1, len(document) + 1):
        with closing(document[number - 1]) as page:
            with closing(page.get_textpage()) as letters:
                # PDFium marks the hyphen at a line's end.
                text = letters.get_text_range().replace("\r\n", "\n").replace("\ufffe", "-\n").strip()
            role = _picture_role(page, text)
            if role is Role.MARK and (first := marks.setdefault(_marks(page), number)) != number:
                role, text = None, f"{text}\n[The same small pictures as on page {first}]"
            text = "\n".join(filter(None, [text, *_annotations(page, document.formenv)]))
        require_length(length := length + len(text))
        contents.has_text |= bool(text)
        contents.parts.append(("\n\n" if number > 1 else "") + f"[Page {number}]\n{text}")
        if role:
            contents.parts += ["\n" if text else "", Picture(role, number)]
    if count := document.count_attachments():
        names = ", ".join(document.get_attachment(index).get_name()[:60] for index in range(min(count, 10)))
        contents.warnings.append(f"The files attached to it were left out: {names}.")
    for picture in contents.pictures[:max_pictures]:
        with closing(document[picture.number - 1]) as page:
            drawn = page.render(scale=(PAGE_SIDE - 0.5) / max(page.get_size()))
            picture.pixels = np.array(drawn.to_pil().convert("RGB"))
    return contents


def _picture_role(page: Any, text: str) -> Role | None:
    """Whether the page shows something that its text does not say."""
    area, shapes = 0.0, 0
    scales = [1.0] * (_DEEPEST_FORM + 2)  # of areas, by how deep an object lies in forms
    for item in page.get_objects(max_depth=_DEEPEST_FORM):
        if item.type in (raw.FPDF_PAGEOBJ_IMAGE, raw.FPDF_PAGEOBJ_FORM):
            matrix = item.get_matrix()
            scale = scales[item.level] * abs(matrix.a * matrix.d - matrix.b * matrix.c)
            scales[item.level + 1] = scale
            area += scale if item.type == raw.FPDF_PAGEOBJ_IMAGE else 0
        elif item.type == raw.FPDF_PAGEOBJ_PATH:
            shapes += max(raw.FPDFPath_CountSegments(item) - 5, 0)  # a table's rules and boxes have fewer
    share = area / max(page.get_width() * page.get_height(), 1)
    if len(text) < _FEW_CHARACTERS and (share >= _SCAN_SHARE or (not text and (area or shapes))):
        return Role.SCAN
    is_signed = any(
        raw.FPDFAnnot_GetSubtype(each) in (raw.FPDF_ANNOT_INK, raw.FPDF_ANNOT_STAMP)
        for each in _each_annotation(page)
    )
    if share >= _FIGURE_SHARE or shapes >= _MANY_SHAPES or is_signed:
        return Role.FIGURE
    return Role.MARK if area > _SPECK_AREA or shapes >= _WORD_SHAPES else None


def _marks(page: Any) -> bytes:
    """The same for pages that have the same small pictures, so that a letterhead is shown once."""
    digest = hashlib.sha256()
    for item in page.get_objects(max_depth=_DEEPEST_FORM):
        if item.type == raw.FPDF_PAGEOBJ_IMAGE:
            digest.update(item.get_data())
        elif item.type == raw.FPDF_PAGEOBJ_PATH and (count := raw.FPDFPath_CountSegments(item)) > 5:
            digest.update(b"%d," % count)
    return digest.digest()


def _each_annotation(page: Any) -> Iterator[Any]:
    for index in range(raw.FPDFPage_GetAnnotCount(page)):
        if annotation := raw.FPDFPage_GetAnnot(page, index):
            try:
                yield annotation
            finally:
                raw.FPDFPage_CloseAnnot(annotation)


def _annotations(page: Any, form: Any) -> list[str]:
    lines = []
    for annotation in _each_annotation(page):
        kind = raw.FPDFAnnot_GetSubtype(annotation)
        if kind == raw.FPDF_ANNOT_WIDGET:
            lines.append(_field(annotation, form))
        elif kind not in (raw.FPDF_ANNOT_POPUP, raw.FPDF_ANNOT_LINK):
            note = _string(raw.FPDFAnnot_GetStringValue, annotation, b"Contents")
            lines.append(note and f"[Note] {note}")
    return [*dict.fromkeys(lines)]  # each button of a group tells the group's value


def _field(annotation: Any, form: Any) -> str:
    kind = raw.FPDFAnnot_GetFormFieldType(form, annotation) if form else -1
    if kind < 0:  # merging PDFs often loses the list of fields, but not the fields
        name, value = (_string(raw.FPDFAnnot_GetStringValue, annotation, key) for key in (b"T", b"V"))
        return value and f"[Field {name}] {value}"
    if kind in (raw.FPDF_FORMFIELD_PUSHBUTTON, raw.FPDF_FORMFIELD_SIGNATURE):
        return ""
    label = _string(raw.FPDFAnnot_GetFormFieldAlternateName, form, annotation)
    name = label or _string(raw.FPDFAnnot_GetFormFieldName, form, annotation)
    value = _string(raw.FPDFAnnot_GetFormFieldValue, form, annotation)
    if kind in _TICKED:
        value = "not checked" if value in ("", "Off") else f"checked: {value}"
    elif chosen := [
        _string(raw.FPDFAnnot_GetOptionLabel, form, annotation, index)
        for index in range(raw.FPDFAnnot_GetOptionCount(form, annotation))
        if raw.FPDFAnnot_IsOptionSelected(form, annotation, index)
    ]:
        value = ", ".join(chosen)
    return f"[Field {name}] {value or '(empty)'}"


def _string(function: Callable[..., int], *arguments: Any) -> str:
    """PDFium first tells the size, and then fills a buffer with UTF-16."""
    size = function(*arguments, None, 0)
    buffer = (ctypes.c_ushort * (size // 2))()
    function(*arguments, buffer, size)
    return "\n".join(bytes(buffer)[:-2].decode("utf-16-le", "replace").strip().splitlines())
