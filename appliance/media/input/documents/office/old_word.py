"""Prepares a Word 97 file ([MS-DOC]): its symbols, raised text, form fields and deletions become text."""

import bisect
import itertools
import re
import struct
from collections.abc import Iterator

from olefile import OleFileIO

from appliance.media.input.contents import require_length
from appliance.media.input.documents.office.parts.package import TRACKED
from appliance.media.input.documents.office.parts.stand_ins import Prepared, StandIns
from appliance.media.input.documents.typography import HIDDEN_TEXT, check_box, in_font, styled, symbol_field

_DELETED, _HIDDEN, _SHIFT, _FONT, _SYMBOL = 0x0800, 0x083C, 0x2A48, 0x4A4F, 0x6A09
_IS_FIELD, _FIELD_PLACE = 0x0806, 0x6A03
_ON = (b"\x01", b"\x81")
_OPERAND_BYTES = (1, 1, 2, 4, 2, 2, None, 3)
_RUNS, _FONTS, _PIECES = 0xFA, 0x112, 0x1A2  # where the header says where they are
_STORIES = (None, None, "Page header or footer", None, "Comment", None, "Text box")  # None: anydoc reads it
_PAGE = 512
_UNSET = 25  # as a form field's result


def prepare(file: OleFileIO) -> Prepared:
    """Changes the file in place."""
    stream = bytearray(file.openstream("WordDocument").read())
    mark, flags = struct.unpack_from("<H8xH", stream)
    name = "1Table" if flags & 0x200 else "0Table"
    if mark != 0xA5EC or flags & 0x100 or not file.exists(name):  # older, encrypted or damaged
        return Prepared()
    document = _Document(stream, file.openstream(name).read())
    prepared = document.spell_out(file.openstream("Data").read() if file.exists("Data") else b"")
    file.write_stream("WordDocument", bytes(stream))
    return prepared


def _properties(data: bytes) -> dict[int, bytes]:
    found, at = {}, 0
    while at + 2 < len(data):
        (code,) = struct.unpack_from("<H", data, at)
        size = _OPERAND_BYTES[code >> 13] or data[at + 2] + 1
        found[code], at = data[at + 2 : at + 2 + size], at + 2 + size
    return found


def _number(data: bytes) -> int:
    return int.from_bytes(data, "little")


def _field(data: bytes) -> str:
    """The value of a check box or a list."""
    at = 68 + 10  # past a picture's header, and the field's own

    def string(gap: int = 2) -> str:
        nonlocal at
        start, at = at + 2, at + 2 + 2 * _number(data[at : at + 2]) + gap
        return data[start : at - gap].decode("utf-16-le", "replace")

    kind, result = _number(data[72:74]) & 3, _number(data[72:74]) >> 2 & 31
    string()
    result, at = _number(data[at : at + 2]) if result == _UNSET else result, at + 2
    if kind != 2:
        return check_box(result == 1) if kind == 1 else ""
    for _ in range(5):  # its format, help and macros
        string()
    at += 6
    return [string(gap=0) for _ in range(min(result, _UNSET) + 1)][-1]


class _Document:
    def __init__(self, stream: bytearray, table: bytes) -> None:
        self._stream, self._table = stream, table
        self._pieces: list[tuple[int, int, int, int]] = []  # first and last place, first byte, and width
        listed, at = self._part(_PIECES), 0
        while listed[at : at + 1] == b"\x01":
            at += 3 + _number(listed[at + 1 : at + 3])
        count = _number(listed[at + 1 : at + 5]) // 12
        places = struct.unpack_from(f"<{count + 1}I", listed, at + 5)
        require_length(sum(abs(end - start) for start, end in itertools.pairwise(places)))
        self._text = ""
        for index, (start, end) in enumerate(itertools.pairwise(places)):
            (offset,) = struct.unpack_from("<2xI", listed, at + 9 + 4 * count + 8 * index)
            offset, width = ((offset & 0x3FFFFFFF) // 2, 1) if offset & 0x40000000 else (offset, 2)
            units = struct.unpack_from(f"<{end - start}{'BH'[width - 1]}", stream, offset)
            self._text += "".join(map(chr, units)) if width == 2 else bytes(units).decode("cp1252", "replace")
            self._pieces.append((start, end, offset, width))

    def _part(self, place: int) -> bytes:
        start, size = struct.unpack_from("<II", self._stream, place)
        return self._table[start : start + size]

    def _fonts(self) -> dict[int, str]:
        listed, at, names = self._part(_FONTS), 4, []
        while at < len(listed):
            entry, at = listed[at + 1 : at + 1 + listed[at]], at + 1 + listed[at]
            names.append(entry[39:].decode("utf-16-le", "replace").partition("\0")[0])
        return dict(enumerate(names))

    def _runs(self) -> Iterator[tuple[int, int, dict[int, bytes]]]:
        """The first and last place of each that has properties, and those."""
        pages = self._part(_RUNS)
        pieces = sorted(self._pieces, key=lambda piece: piece[2])
        offsets = [piece[2] for piece in pieces]
        for (number,) in struct.iter_unpack("<I", pages[len(pages) - len(pages) // 8 * 4 :]):
            page = bytes(self._stream[number * _PAGE : (number + 1) * _PAGE])
            edges = struct.unpack_from(f"<{(count := _number(page[-1:])) + 1}I", page)
            for (first, last), half in zip(itertools.pairwise(edges), page[4 * count + 4 :], strict=False):
                found = _properties(page[2 * half + 1 : 2 * half + 1 + page[2 * half]]) if half else {}
                near = slice(max(bisect.bisect(offsets, first) - 1, 0), bisect.bisect_left(offsets, last))
                for start, end, offset, width in pieces[near] if found else ():
                    low, high = (
                        min(max(start + (edge - offset) // width, start), end) for edge in (first, last)
                    )
                    yield low, high, found

    def _changes(self, data: bytes, warnings: list[str]) -> Iterator[tuple[int, int, str]]:
        fonts = self._fonts()
        for empty in re.finditer("\x13([^\x13-\x15]*)\x14?\x15", self._text):
            if sign := symbol_field(empty[1]):
                yield *empty.span(), sign
        for start, end, found in self._runs():
            if found.get(_IS_FIELD) in _ON and self._text[start:end] == "\x01":
                place = _number(found.get(_FIELD_PLACE, b""))
                first, last = self._text.rfind("\x13", 0, start), self._text.find("\x15", start)
                is_form = first >= 0 and last > 0 and "FORM" in self._text[first:start]
                if is_form and (value := _field(data[place : place + _number(data[place : place + 4])])):
                    yield first, last + 1, value
                continue
            for words in re.compile(r"[^\x00-\x1d]+").finditer(self._text, start, end):  # not its marks
                text, font = (
                    words[0].replace("\x1e", "-"),
                    fonts.get(_number(found.get(_FONT, b"\xff\xff")), ""),
                )
                if found.get(_DELETED) in _ON or found.get(_HIDDEN) in _ON:
                    warnings.append(TRACKED if found.get(_DELETED) in _ON else HIDDEN_TEXT)
                    text = ""
                elif symbol := found.get(_SYMBOL):
                    sign = in_font(chr(_number(symbol[2:])), fonts.get(_number(symbol[:2]), ""))
                    text, font = sign * len(text), ""
                text = styled(text, font, {b"\x01": 1, b"\x02": -1}.get(found.get(_SHIFT, b""), 0))
                if text != words[0].replace("\x1e", "-"):
                    yield *words.span(), text

    def spell_out(self, data: bytes) -> Prepared:
        prepared, shown = Prepared(), list(self._text)
        stand_ins = StandIns(self._text, prepared)
        starts = [piece[0] for piece in self._pieces]
        # Whole fields come last, so that they overwrite the runs within them.
        for first, last, text in sorted(self._changes(data, prepared.warnings), key=lambda c: c[1] - c[0]):
            shown[first:last] = [text, *[""] * (last - first - 1)]
            for place in range(first, last):
                start, _, offset, width = self._pieces[bisect.bisect(starts, place) - 1]
                code = 0x1F
                if place == first and text and not (code := stand_ins.code(text, width)):
                    break
                struct.pack_into(f"<{'BH'[width - 1]}", self._stream, offset + (place - start) * width, code)
        # anydoc takes the code page of single bytes from the language.
        if any(code <= 0xFF for code in prepared.stand_ins):
            for place in 0x06, 0x3C:
                struct.pack_into("<H", self._stream, place, 0x0409)
        ends = [0, *itertools.accumulate(struct.unpack_from("<7I", self._stream, 0x4C))]
        for label, (start, end) in zip(_STORIES, itertools.pairwise(ends), strict=True):
            story = (
                re.sub("\x13[^\x13-\x15]*", "", "".join(shown[start:end])) if label else ""
            )  # fields' codes
            story = story.encode("utf-16", "surrogatepass").decode("utf-16", "replace").replace("\x1e", "-")
            lines = (" ".join(re.sub(r"[\x00-\x1e]", " ", line).split()) for line in story.split("\r"))
            prepared.remarks += [f"[{label}] {line}" for line in lines if line]
        return prepared
