"""What a PDF's page has besides text: pictures, shapes, and the rules of tables."""

import ctypes
import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import pypdfium2 as pdfium
import pypdfium2.raw as raw

from appliance.media.input.documents.layout.page_text import Point, Stroke

MAX_SEGMENTS = 20_000  # of a page, that are looked at for rules
_MAX_FORM_DEPTH = 15
_MIN_RULE_LENGTH = 4  # in points
_MIN_BOX_SIDE, _MAX_BOX_SIDE = 5, 16

Box = tuple[float, float, float]  # the centre of a square, and its side


@dataclass
class Drawings:
    area: float = 0.0  # of the pictures, in square points
    shapes: int = 0  # segments, without those of rules and boxes
    strokes: list[Stroke] = field(default_factory=list)
    ticked: list[Box] = field(default_factory=list)  # check boxes that are drawn, and not fields
    has_hidden_text: bool = False  # as a scanner lays over a page that it has read


def objects(parent: Any, matrix: Any = None, depth: int = 0) -> Iterator[tuple[Any, int, Any]]:
    """Each with its type, and the matrix of the forms around it. Raw handles, as the wrappers are slow."""
    count, get = (
        (raw.FPDFFormObj_CountObjects, raw.FPDFFormObj_GetObject)
        if depth
        else (raw.FPDFPage_CountObjects, raw.FPDFPage_GetObject)
    )
    for index in range(count(parent)):
        if (kind := raw.FPDFPageObj_GetType(item := get(parent, index))) != raw.FPDF_PAGEOBJ_FORM:
            yield item, kind, matrix
        elif depth < _MAX_FORM_DEPTH:
            yield from objects(item, _matrix(item, matrix), depth + 1)


def _matrix(item: Any, outer: Any) -> Any:
    raw.FPDFPageObj_GetMatrix(item, own := raw.FS_MATRIX())
    matrix = pdfium.PdfMatrix.from_raw(own)
    return matrix.multiply(outer) if outer else matrix


def drawings_of(page: Any) -> Drawings:
    found, looked_at, texts = Drawings(), 0, 0
    box: Box | None = None  # the last that was drawn
    for item, kind, outer in objects(page.raw):
        if kind == raw.FPDF_PAGEOBJ_IMAGE:
            matrix = _matrix(item, outer)
            found.area += abs(matrix.a * matrix.d - matrix.b * matrix.c)
        elif kind == raw.FPDF_PAGEOBJ_PATH:
            count, before = raw.FPDFPath_CountSegments(item), len(found.strokes)
            if (looked_at := looked_at + count) <= MAX_SEGMENTS:
                found.strokes += (strokes := _strokes(item, count, _matrix(item, outer)))
                if small := count < 40 and _small_square(item, outer):
                    if len(strokes) >= 3:
                        box = small
                    elif box and not strokes and math.dist(box[:2], small[:2]) < 0.3 * box[2]:
                        found.ticked.append(box)
                        box = None
            # A rule takes a move and a line, and a thin box has two short sides as well.
            found.shapes += max(count - 5 - 3 * (len(found.strokes) - before), 0)
        elif kind == raw.FPDF_PAGEOBJ_TEXT and (texts := texts + 1) == 1:
            found.has_hidden_text = (
                raw.FPDFTextObj_GetTextRenderMode(item) == raw.FPDF_TEXTRENDERMODE_INVISIBLE
            )
    return found


def _small_square(path: Any, outer: Any) -> Box | None:
    """Its bounds, if they could be those of a check box or of the mark in one."""
    raw.FPDFPageObj_GetBounds(path, *(edges := [ctypes.c_float() for _ in range(4)]))
    bounds = [edge.value for edge in edges]
    left, bottom, right, top = outer.on_rect(*bounds) if outer else bounds
    short, long = sorted((right - left, top - bottom))
    is_square = short > _MIN_BOX_SIDE and long < min(_MAX_BOX_SIDE, 1.5 * short)
    return ((left + right) / 2, -(top + bottom) / 2, long) if is_square else None


def _strokes(path: Any, count: int, matrix: Any) -> list[Stroke]:
    """Its level and upright lines. A path with curves has none: it is a picture, or a letter."""
    fill, is_stroked, x, y = ctypes.c_int(), ctypes.c_int(), ctypes.c_float(), ctypes.c_float()
    raw.FPDFPath_GetDrawMode(path, fill, is_stroked)
    strokes: list[Stroke] = []
    last: Point = 0, 0
    for index in range(count):
        segment = raw.FPDFPath_GetPathSegment(path, index)
        if (kind := raw.FPDFPathSegment_GetType(segment)) == raw.FPDF_SEGMENT_BEZIERTO:
            return []
        raw.FPDFPathSegment_GetPoint(segment, x, y)
        across, up = matrix.on_point(x.value, y.value)
        short, long = sorted((abs(across - last[0]), abs(up + last[1])))
        if kind == raw.FPDF_SEGMENT_LINETO and short < 1 and _MIN_RULE_LENGTH < long < 1e5:
            strokes.append((last, (across, -up)))
        last = across, -up
    # The edges of shading are no rules: Word shades each line of a cell by itself.
    lengths = [abs(start[0] - end[0]) > abs(start[1] - end[1]) for start, end in strokes]
    is_shading = not is_stroked.value and count <= 5 and len(set(lengths)) == 2
    return [] if is_shading else strokes


def fingerprint(page: Any) -> bytes:
    """The same for pages that have the same small pictures, so that a letterhead is shown once."""
    digest = hashlib.sha256()
    for item, kind, _ in objects(page.raw):
        if kind == raw.FPDF_PAGEOBJ_IMAGE:
            data = (ctypes.c_ubyte * raw.FPDFImageObj_GetImageDataRaw(item, None, 0))()
            raw.FPDFImageObj_GetImageDataRaw(item, data, len(data))
            digest.update(data)
        elif kind == raw.FPDF_PAGEOBJ_PATH and (count := raw.FPDFPath_CountSegments(item)) > 5:
            digest.update(b"%d," % count)
    return digest.digest()
