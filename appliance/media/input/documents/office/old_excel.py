"""Prepares an xls or xlsb ([MS-XLS], [MS-XLSB]), so that a loss keeps its sign and a lone sheet its name."""

import re
import struct

from olefile import OleFileIO

from appliance.media.input.documents.office.package import Package

_FORMAT, _SHEET, _PASSWORD, _END = 0x041E, 0x0085, 0x002F, 0x000A
_BINARY_FORMAT, _BINARY_SHEET = 44, 156
_COLOUR = re.compile(r"(?i)\[(red|blue|green|black|white|cyan|magenta|yellow|color ?\d+)\]")


def _with_minus(code: str) -> str:
    """In the place of a colour that alone marks a loss. Soft hyphens, which anydoc drops, keep the length."""
    sections = code.split(";")
    if len(sections) > 1 and not re.search(r"\[[<=>]", code):
        drawn = re.sub(r"\[[^\]]*\]|_.", "", sections[1])
        if not re.search(r"[-(]", drawn):
            sections[1] = _COLOUR.sub(
                lambda found: '"-'.ljust(len(found[0]) - 1, "\xad") + '"', sections[1], 1
            )
    return ";".join(sections)


def _heading(visible: list[str]) -> str:
    """anydoc names sheets only if there are several."""
    return f"## {visible[0]}" if len(visible) == 1 else ""


def prepare_xls(file: OleFileIO) -> str:
    """Changes the file in place, and returns a heading for its text."""
    if not file.exists("Workbook"):  # older than Excel 97
        return ""
    stream, at, visible = bytearray(file.openstream("Workbook").read()), 0, []
    while at + 4 <= len(stream):
        kind, size = struct.unpack_from("<HH", stream, at)
        record, at = bytes(stream[at + 4 : at + 4 + size]), at + 4 + size
        if kind == _PASSWORD:
            return ""
        if kind == _END:
            break
        if kind == _FORMAT and len(record) == size > 5:
            encoding = "utf-16-le" if record[4] & 1 else "latin-1"
            code = _with_minus(record[5:].decode(encoding, "replace")).encode(encoding)
            stream[at - size + 5 : at] = code[: size - 5]
        elif kind == _SHEET and len(record) > 8 and record[4:6] == b"\0\0":
            visible.append(record[8:].decode("utf-16-le" if record[7] & 1 else "latin-1", "replace"))
    file.write_stream("Workbook", bytes(stream))
    return _heading(visible)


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
