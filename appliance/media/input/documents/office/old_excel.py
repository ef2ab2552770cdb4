"""Prepares an xls or xlsb ([MS-XLS], [MS-XLSB]), so that a loss keeps its sign and a lone sheet its name."""

import io
import itertools
import re
import struct

from olefile import OleFileIO

from appliance.media.input.documents.office.old_excel_text import FORMAT, Record, spelled_out
from appliance.media.input.documents.office.parts.cell_formats import SIGN
from appliance.media.input.documents.office.parts.package import Package

PLAIN_LETTERS = "Its raised text and symbol fonts read as plain letters."

_SHEET, _PASSWORD = 0x0085, 0x002F
_SECTOR, _MAX_TABLES, _LAST, _FREE, _TABLE = 4096, 109, -2, -1, -3
_BINARY_FORMAT, _BINARY_SHEET = 44, 156
_COLOUR = re.compile(r"(?i)\[(red|blue|green|black|white|cyan|magenta|yellow|color ?\d+)\]")


def _with_minus(code: str) -> str:
    """In the place of a colour that alone marks a loss. Soft hyphens, which anydoc drops, keep the length."""
    sections = code.split(";")
    if len(sections) > 1 and not re.search(r"\[[<=>]", code):
        drawn = re.sub(r"\[[^\]]*\]|_.", "", sections[1])
        if not SIGN.search(drawn):
            sections[1] = _COLOUR.sub(
                lambda found: '"-'.ljust(len(found[0]) - 1, "\xad") + '"', sections[1], 1
            )
    return ";".join(sections)


def _heading(visible: list[str]) -> str:
    """anydoc names sheets only if there are several."""
    return f"## {visible[0]}" if len(visible) == 1 else ""


def prepare_xls(data: bytes, warnings: list[str]) -> tuple[bytes, str]:
    """A new file, and a heading for its text."""
    if not (file := OleFileIO(io.BytesIO(data))).exists("Workbook"):  # older than Excel 97
        warnings.append(PLAIN_LETTERS)
        return data, ""
    stream, at, visible = file.openstream("Workbook").read(), 0, []
    old: dict[int, Record] = {}  # by where they start
    while at + 4 <= len(stream):
        head = struct.unpack_from("<HH", stream, at)
        if head[0] == _PASSWORD:
            return data, ""
        old[at], at = (head[0], stream[at + 4 : at + 4 + head[1]]), at + 4 + head[1]
    records = [*spelled_out([*old.values()], warnings)]
    moved = dict(zip(old, itertools.accumulate((4 + len(r) for _, r in records), initial=0), strict=False))
    output = bytearray()
    for kind, record in records:
        if kind == FORMAT and len(record) > 5:
            encoding = "utf-16-le" if record[4] & 1 else "latin-1"
            code = _with_minus(record[5:].decode(encoding, "replace")).encode(encoding)
            record = record[:5] + code[: len(record) - 5]
        elif kind == _SHEET and len(record) > 8:
            if (start := moved.get(int.from_bytes(record[:4], "little"))) is None:
                raise ValueError("a sheet is not where it should be")
            record = struct.pack("<I", start) + record[4:]
            if record[4:6] == b"\0\0":
                visible.append(record[8:].decode("utf-16-le" if record[7] & 1 else "latin-1", "replace"))
        output += struct.pack("<HH", kind, len(record)) + record
    return _compound_file("Workbook", bytes(output)), _heading(visible)


def _compound_file(name: str, stream: bytes) -> bytes:
    """Of one stream ([MS-CFB]), since olefile cannot make one longer."""
    count = len(stream) // _SECTOR + 1
    tables = -(-(count + 1) // (_SECTOR // 4 - 1))
    chain = [*range(1, count), _LAST, _LAST, *[_TABLE] * tables]  # the stream, the directory and this
    header = struct.pack("<8s16x5H6x", bytes.fromhex("d0cf11e0a1b11ae1"), 0x3E, 4, 0xFFFE, 12, 6)
    header += struct.pack("<9i", 1, tables, count, 0, _SECTOR, _LAST, 0, _LAST, 0)
    header += struct.pack(
        f"<{_MAX_TABLES}i", *range(count + 1, len(chain)), *[_FREE] * (_MAX_TABLES - tables)
    )
    entries = [("Root Entry", 5, 1, _LAST, 0), (name, 2, _FREE, 0, count * _SECTOR)]
    directory = b"".join(
        struct.pack("<64sHBB3i36xiQ", own.encode("utf-16-le"), 2 * len(own) + 2, kind, 1, _FREE, _FREE, *rest)
        for own, kind, *rest in entries
    )
    directory += struct.pack("<68x3i48x", _FREE, _FREE, _FREE) * (_SECTOR // 128 - len(entries))
    table = struct.pack(f"<{len(chain)}i", *chain).ljust(tables * _SECTOR, b"\xff")
    return header.ljust(_SECTOR, b"\0") + stream.ljust(count * _SECTOR, b"\0") + directory + table


def _records(data: bytes, wanted: int) -> list[tuple[int, int]]:
    """Where those of one kind start and end."""
    found, at = [], 0
    while head := re.compile(rb"(?s)([\x80-\xff]?.)([\x80-\xff]{0,3}.)").match(data, at):
        kind, size = (sum((b & 0x7F) << 7 * n for n, b in enumerate(group)) for group in head.groups())
        at = head.end() + size
        found += [(head.end(), at)] if kind == wanted else []
    return found


def prepare_xlsb(package: Package) -> str:
    """Returns a heading for its text."""
    styles = bytearray(package.read("xl/styles.bin"))
    for start, end in _records(bytes(styles), _BINARY_FORMAT):
        code = _with_minus(styles[start + 6 : end].decode("utf-16-le", "replace"))
        styles[start + 6 : end] = code.encode("utf-16-le")[: end - start - 6]
    package.rewrite("xl/styles.bin", bytes(styles))
    book, visible = package.read("xl/workbook.bin"), []
    for start, end in _records(book, _BINARY_SHEET):
        state, letters = struct.unpack_from("<I4xI", book, start)  # those of its id, which precedes its name
        visible += [] if state else [book[start + 16 + 2 * letters : end].decode("utf-16-le", "replace")]
    return _heading(visible)
