"""Reads a PDF: its text as laid out, what was filled in or noted on it, and the pages that are pictures."""

import cmath
import math
import re
from contextlib import closing, suppress
from typing import Any

import numpy as np
import pypdfium2 as pdfium
import pypdfium2.raw as raw

from appliance.errors import InvalidRequest
from appliance.media.input.contents import (
    MAX_CHARACTERS,
    OCR_SIDE,
    PAGE_SIDE,
    Contents,
    Picture,
    Role,
    ranges,
    require_length,
    require_pages,
)
from appliance.media.input.documents.layout.grids import Headings
from appliance.media.input.documents.layout.page_text import page_text
from appliance.media.input.documents.layout.phrases import Word
from appliance.media.input.documents.pdf.annotations import annotations, each_annotation
from appliance.media.input.documents.pdf.drawings import Drawings, drawings_of, fingerprint, objects
from appliance.media.input.documents.pdf.struck_text import struck_text
from appliance.media.input.documents.pdf.words import MAX_PAGE_CHARACTERS, UNKNOWN, words_of
from appliance.media.input.documents.typography import check_box

MAX_ATTACHED_BYTES = 100 << 20
_FEW_CHARACTERS = 200  # a scanner's stamp, or a page number
_SCAN_SHARE, _FIGURE_SHARE = 0.3, 0.05  # of the page's area
_SPECK_AREA = 200  # in square points: 5 mm a side, as a bullet has
_MANY_SHAPES = 200  # a drawing, or letters that were turned into outlines
_WORD_SHAPES = 50  # one such word
_MAX_TICKS = 200  # on a page
_GARBLED_SHARE = 0.15  # of a page's characters, whose fonts do not say what they are


def read_pdf(data: bytes, max_pictures: int, for_ocr: bool = False) -> Contents:
    try:
        with closing(pdfium.PdfDocument(data)) as document:
            return _read(document, max_pictures, for_ocr)
    except pdfium.PdfiumError as error:
        if error.err_code in (raw.FPDF_ERR_PASSWORD, raw.FPDF_ERR_SECURITY):
            raise InvalidRequest("The PDF needs a password.") from None
        raise InvalidRequest("The PDF cannot be read: it is damaged or cut off.") from error


def _read(document: Any, max_pictures: int, for_ocr: bool) -> Contents:
    contents, length, is_counted = Contents([], has_text=False), 0, False
    marks: dict[bytes, int] = {}  # the first page with each
    garbled, unclear, searchable, headings = set(), [], set(), Headings()
    if document.get_formtype() == raw.FORMTYPE_XFA_FULL:
        contents.warnings.append("It is an XFA form, whose fields were left out. Print it to a new PDF.")
    elif document.get_formtype() != raw.FORMTYPE_NONE:
        document.init_forms()
    require_pages(len(document))
    for number in range(1, len(document) + 1):
        with closing(document[number - 1]) as page:
            (words, are_all), drawings = words_of(page), drawings_of(page)
            if not are_all:
                raise InvalidRequest(f"Page {number} of the PDF has over {MAX_PAGE_CHARACTERS:,} characters.")
            letters = "".join(word.text for word in words)
            if letters.count(UNKNOWN) > _GARBLED_SHARE * len(letters):
                garbled.add(number)
                text = ""
            else:
                unclear += [number] * (UNKNOWN in letters)
                text = page_text(words + _ticks(words, drawings), drawings.strokes, headings)
            role = Role.SCAN if number in garbled else _picture_role(page, drawings, text)
            if drawings.has_hidden_text and role is Role.FIGURE:
                searchable.add(number)
            if role is Role.MARK and (first := marks.setdefault(fingerprint(page), number)) != number:
                role, text = None, f"{text}\n[The same small pictures as on page {first}]"
            notes = [*struck_text(page, words, drawings.strokes), *annotations(page, document.formenv)]
            text = re.sub(r"(?m)^(?=\[Page \d)", r"\\", "\n".join(filter(None, [text, *notes])))
        require_length(length := length + len(text))
        if not is_counted and length / number * len(document) > MAX_CHARACTERS:
            is_counted = True  # counting is much quicker than laying out
            _require_short_rest(document, number, length)
        contents.has_text |= bool(text)
        contents.parts.append(("\n\n" if number > 1 else "") + f"[Page {number}]\n{text}")
        if role:
            contents.parts += ["\n" if text else "", Picture(role, number)]
    if unclear:
        contents.warnings.append(
            f"Characters that their font does not name are shown as {UNKNOWN}, "
            f"on page{'s' * (len(unclear) > 1)} {ranges(unclear)}."
        )
    _add_attached(document, contents)
    wanted = [each for each in contents.pictures if not (for_ocr and each.number in searchable)]
    for picture in wanted[:max_pictures]:
        with closing(document[picture.number - 1]) as page:
            if for_ocr and picture.number not in garbled:
                _hide_text(page)
            side = OCR_SIDE if for_ocr else PAGE_SIDE
            drawn = page.render(scale=(side - 0.5) / max(page.get_size()), may_draw_forms=not for_ocr)
            picture.pixels = np.array(drawn.to_pil().convert("L" if for_ocr else "RGB"))
    return contents


def _add_attached(document: Any, contents: Contents) -> None:
    room, unread = MAX_ATTACHED_BYTES, []
    for index in range(document.count_attachments()):
        attachment, data = document.get_attachment(index), None
        with suppress(pdfium.PdfiumError):
            data = bytes(attachment.get_data()) if room > 0 else None
        if data is not None and (room := room - len(data)) >= 0:
            contents.attached.append((attachment.get_name(), data))
        else:
            unread.append(attachment.get_name()[:60])
    if unread:
        contents.warnings.append(
            f"Attached files were left out, being damaged or over {MAX_ATTACHED_BYTES >> 20} MB in all: "
            f"{', '.join(unread[:10])}."
        )


def _require_short_rest(document: Any, start: int, length: int) -> None:
    for index in range(start, len(document)):
        with closing(document[index]) as page, closing(page.get_textpage()) as letters:
            require_length(length := length + letters.count_chars())


def _ticks(words: list[Word], drawings: Drawings) -> list[Word]:
    ticks = []
    for x, y, side in drawings.ticked[:_MAX_TICKS] if words else ():
        label = min(words, key=lambda word: abs(word.x - x) + abs(word.y - y))
        start = complex(x, y) + complex(-side / 2, 0.3 * label.size) * cmath.rect(
            1, math.radians(label.angle)
        )
        ticks.append(
            Word(check_box(True), start.real, start.imag, side, label.size, label.angle, label.order)
        )
    return ticks


def _hide_text(page: Any) -> None:
    """It has been read already, and without it a stamp across it is clear."""
    for item, kind, _ in objects(page.raw):
        if kind == raw.FPDF_PAGEOBJ_TEXT:
            raw.FPDFPageObj_SetIsActive(item, False)


def _picture_role(page: Any, drawings: Drawings, text: str) -> Role | None:
    """Whether the page shows something that its text does not say."""
    area, shapes = drawings.area, drawings.shapes
    share = area / max(page.get_width() * page.get_height(), 1)
    if len(text) < _FEW_CHARACTERS and (share >= _SCAN_SHARE or (not text and (area or shapes))):
        return Role.SCAN
    is_signed = any(
        raw.FPDFAnnot_GetSubtype(each) in (raw.FPDF_ANNOT_INK, raw.FPDF_ANNOT_STAMP)
        for each in each_annotation(page)
    )
    if share >= _FIGURE_SHARE or shapes >= _MANY_SHAPES or is_signed:
        return Role.FIGURE
    return Role.MARK if area > _SPECK_AREA or shapes >= _WORD_SHAPES else None
