"""Prepares a PowerPoint 97 file ([MS-PPT]): its symbols and raised text become text."""

import itertools
import re
import struct
from collections.abc import Iterator

from olefile import OleFileIO

from appliance.media.input.contents import require_length
from appliance.media.input.documents.office.parts.stand_ins import Prepared, StandIns
from appliance.media.input.documents.typography import in_fonts, styled

_STREAM = "PowerPoint Document"
_HEADER, _STYLES, _FONT = 0x0F9F, 0x0FA1, 0x0FB7
_WIDTHS = {0x0FA0: 2, 0x0FA8: 1}  # the kinds of text, and the bytes in a character
# Properties by the bits that announce them, in the order in which they are stored, with their formats.
_TABS, _LATIN, _SYMBOLS, _SHIFT = 0x100000, 0x10000, 0x800000, 0x80000
_OF_PARAGRAPH = {0xF: "H", 0x80: "H", 0x10: "H", 0x40: "H", 0x20: "I"}
_OF_PARAGRAPH |= dict.fromkeys((0x800, 0x1000, 0x2000, 0x4000, 0x100, 0x400, 0x8000), "H")
_OF_PARAGRAPH |= dict.fromkeys((_TABS, 0x10000, 0xE0000, 0x200000), "H")
_OF_RUN = dict.fromkeys((0xFFFF, _LATIN, 0x200000, 0x400000, _SYMBOLS, 0x20000), "H")
_OF_RUN |= {0x40000: "I", _SHIFT: "h"}

_Run = tuple[int, int, dict[int, int]]  # its first and last place, and its properties


def prepare(file: OleFileIO) -> Prepared:
    """Changes the file in place."""
    if file.exists("EncryptedSummary"):
        return Prepared()
    stream, fonts = bytearray(file.openstream(_STREAM).read()), {}
    texts: list[tuple[int, int, str, list[_Run]]] = []  # with the first byte, and the width
    is_open = False
    for kind, instance, at, record in _atoms(bytes(stream)):
        if kind == _FONT:
            fonts[instance] = record[:64].decode("utf-16-le", "replace").partition("\0")[0]
        elif width := _WIDTHS.get(kind):
            units = struct.unpack_from(f"<{len(record) // width}{'BH'[width - 1]}", record)
            texts.append((at, width, "".join(map(chr, units)), []))
        elif kind == _STYLES and is_open:
            texts[-1][3].extend(_runs(record, len(texts[-1][2])))
        is_open = kind in _WIDTHS or (is_open and kind not in (_HEADER, _STYLES))
    require_length(len(whole := "".join(text for _, _, text, _ in texts)))
    stand_ins = StandIns(whole, prepared := Prepared())
    for at, width, text, runs in texts:
        for start, end, own in runs:
            for words in re.compile(r"[^\x00-\x1f]+").finditer(text, start, end):
                signs = in_fonts(words[0], *(fonts.get(own.get(key, -1), "") for key in (_LATIN, _SYMBOLS)))
                shown = styled(signs, shift=own.get(_SHIFT, 0))
                if shown != words[0] and (code := stand_ins.code(shown, width)):
                    codes = [code, *[0xAD] * (len(words[0]) - 1)]
                    struct.pack_into(
                        f"<{len(codes)}{'BH'[width - 1]}", stream, at + words.start() * width, *codes
                    )
    file.write_stream(_STREAM, bytes(stream))
    return prepared


def _atoms(stream: bytes) -> Iterator[tuple[int, int, int, bytes]]:
    """Each with its kind, its instance and where its content starts. Containers are entered."""
    at = 0
    while at + 8 <= len(stream):
        flags, kind, size = struct.unpack_from("<HHI", stream, at)
        at += 8
        if flags & 0xF != 0xF:
            yield kind, flags >> 4, at, stream[at : at + size]
            at += size


def _runs(record: bytes, length: int) -> Iterator[_Run]:
    """The styles of the paragraphs come first. Neighbours that differ only in looks become one."""
    at = 0

    def each_span(head: str, formats: dict[int, str]) -> Iterator[_Run]:
        nonlocal at
        start = 0
        while start <= length and at + struct.calcsize(head) <= len(record):
            (count, mask), values = struct.unpack_from(head, record, at), {}
            at += struct.calcsize(head)
            for bits in (bits for bits in formats if mask & bits):
                (values[bits],) = struct.unpack_from(f"<{formats[bits]}", record, at)
                at += struct.calcsize(formats[bits]) + (4 * values[bits] if bits == _TABS else 0)
            yield (
                start,
                start + count,
                {key: values[key] for key in (_LATIN, _SYMBOLS, _SHIFT) if key in values},
            )
            start += count

    for _ in each_span("<I2xI", _OF_PARAGRAPH):
        pass
    for own, group in itertools.groupby(each_span("<II", _OF_RUN), lambda run: run[2]):
        same = [*group]
        yield same[0][0], same[-1][1], own
