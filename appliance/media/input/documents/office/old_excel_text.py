"""The cells of an xls that anydoc would misread: symbols, raised and struck text, and split seconds."""

import io
import itertools
import struct
from collections.abc import Iterator

from appliance.media.input.documents.office.parts.cell_formats import Format, stopwatch
from appliance.media.input.documents.office.sheet_cells import Font, in_cell_font

Record = tuple[int, bytes]

_FONT, _STYLE, _STRINGS, _MORE, _SHARED_TEXT, _TEXT = 0x31, 0xE0, 0xFC, 0x3C, 0xFD, 0x204
FORMAT, _NUMBER, _FORMULA = 0x41E, 0x203, 0x06
_PLAIN: Font = "", 0, False
_MAX_TEXT_BYTES = 65_000  # in a record


def spelled_out(records: list[Record], warnings: list[str]) -> Iterator[Record]:
    """The same, but that each such cell has a text of its own."""
    fonts = [_font(data) for kind, data in records if kind == _FONT]
    fonts.insert(4, _PLAIN)  # there is none of that number
    special = {number: font for number, font in enumerate(fonts) if in_cell_font("a", font) != "a"}
    styles = dict(enumerate(int.from_bytes(data[:2], "little") for kind, data in records if kind == _STYLE))
    if any(special.get(font, _PLAIN)[2] for font in styles.values()):
        warnings.append("Numbers that are struck out read as plain ones.")
    formats = _formats(records)
    strings = dict(enumerate(_shared_strings(records))) if special else {}
    for kind, data in records:
        if kind in (_NUMBER, _FORMULA):
            style, number = struct.unpack_from("<4xHd", data)  # NaN, for a formula that gives a text
            if time := stopwatch(str(number), formats.get(style, 0)):
                yield _text_cell(data, time.encode("utf-16-le"))
                continue
        if kind == _SHARED_TEXT and strings:
            style, index = struct.unpack_from("<4xHI", data)
            units, runs = strings.get(index, (b"", []))
            runs = [(0, styles.get(style, 0)), *runs]
            if any(font in special for _, font in runs):
                units = _shown(units, [(start, special.get(font, _PLAIN)) for start, font in runs])
                yield _text_cell(data, units)
                continue
        yield kind, data


def _text_cell(cell: bytes, units: bytes) -> Record:
    return _TEXT, cell[:6] + struct.pack("<HB", len(units) // 2, 1) + units


def _formats(records: list[Record]) -> dict[int, Format]:
    """By the style's number."""
    codes = {
        data[:2]: data[5:].decode("utf-16-le" if data[4] & 1 else "latin-1", "replace")
        for kind, data in records
        if kind == FORMAT and len(data) > 5
    }
    used = (data[2:4] for kind, data in records if kind == _STYLE)
    return {style: codes.get(each, int.from_bytes(each, "little")) for style, each in enumerate(used)}


def _font(data: bytes) -> Font:
    flags, shift, letters, is_wide = struct.unpack_from("<2xH4xH4xBB", data)
    name = data[16:].decode("utf-16-le" if is_wide & 1 else "latin-1", "replace")[:letters]
    return name, {1: 1, 2: -1}.get(shift, 0), bool(flags & 8)


def _shown(units: bytes, runs: list[tuple[int, Font]]) -> bytes:
    starts = [next(group) for _, group in itertools.groupby(runs, lambda run: run[1])]
    text = "".join(
        in_cell_font(units[2 * start : 2 * end].decode("utf-16-le", "replace"), font)
        for (start, font), (end, _) in itertools.pairwise([*starts, (len(units), _PLAIN)])
    )
    return shown if len(shown := text.encode("utf-16-le")) <= _MAX_TEXT_BYTES else units[:_MAX_TEXT_BYTES]


def _shared_strings(records: list[Record]) -> Iterator[tuple[bytes, list[tuple[int, int]]]]:
    """Each in UTF-16, with where each of its fonts begins. They run on over several records."""
    first = next((at for at, (kind, _) in enumerate(records) if kind == _STRINGS), len(records))
    more = itertools.takewhile(lambda record: record[0] == _MORE, records[first + 1 :])
    pieces = [data for _, data in [*records[first : first + 1], *more]]
    stream, ends, end = io.BytesIO(b"".join(pieces)), itertools.accumulate(map(len, pieces)), 0
    stream.seek(8)
    while len(head := stream.read(3)) == 3:
        letters, flags = struct.unpack("<HB", head)
        runs = int.from_bytes(stream.read(2 * bool(flags & 8)), "little")
        phonetic, units = int.from_bytes(stream.read(4 * bool(flags & 4)), "little"), b""
        while wanted := letters - len(units) // 2:
            while end < stream.tell():
                end = next(ends)
            if end == stream.tell():  # the next record says again how wide its characters are
                if not (mark := stream.read(1)):
                    return
                flags = mark[0]
                continue
            data = stream.read(min(wanted << (flags & 1), end - stream.tell()))
            units += data if flags & 1 else data.decode("latin-1").encode("utf-16-le")
        yield units, [*struct.iter_unpack("<HH", stream.read(4 * runs))]
        stream.read(phonetic)
