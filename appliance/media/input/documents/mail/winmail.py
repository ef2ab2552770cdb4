"""Reads winmail.dat, in which Outlook packs a mail's formatted text and attachments ([MS-OXTNEF])."""

import io
import struct

from appliance.errors import InvalidRequest
from appliance.media.input.contents import Contents
from appliance.media.input.documents.mail.letter import letter, require_mail_size
from appliance.media.input.documents.mail.outlook import Properties, read_body

_CODE_PAGE, _NEXT_FILE, _LISTS = 0x9007, 0x9002, (0x9003, 0x9005)
# Attributes, as the properties that they stand for: the subject, the text, and a file's short name and data.
_AS_PROPERTIES = {0x8004: "0037001E", 0x800C: "1000001E", 0x8010: "3704001E", 0x800F: "37010102"}
_SUBJECT, _DATA, _OBJECT = 0x0037, 0x3701, "3701000D"
_VARIABLE = 0x0D, 0x1E, 0x1F, 0x102
_SIZES = {5: 8, 6: 8, 7: 8, 0x14: 8, 0x40: 8, 0x48: 16}  # the other types take 4 bytes
_SEVERAL, _NAMED, _GUID = 0x1000, 0x8000, 16


def read_winmail(data: bytes) -> Contents:
    require_mail_size(data)
    items: list[tuple[dict[str, bytes], dict[int, int]]] = [({}, {})]  # the mail, and then its files
    at, page = 6, 0
    try:
        while at + 11 <= len(data):
            name, size = struct.unpack_from("<xH2xI", data, at)
            (value,), at = struct.unpack_from(f"<{size}s", data, at + 9), at + size + 11
            if name == _CODE_PAGE:
                page = int.from_bytes(value[:4], "little")
            elif name == _NEXT_FILE:
                items.append(({}, {}))
            elif name in _LISTS:
                _read_list(io.BytesIO(value), *items[-1])
            elif name in _AS_PROPERTIES:
                items[-1][0][_AS_PROPERTIES[name]] = value
    except struct.error:
        raise InvalidRequest("The mail is damaged or cut off.") from None
    message = _properties(*items[0], page)
    contents = letter({"Subject": message.text(_SUBJECT)}, [read_body(message)])
    contents.warnings += message.warnings
    for values, numbers in items[1:]:
        file = _properties(values, numbers, page)
        inner = values.get(_OBJECT, b"")[_GUID:] or file.data(_DATA)
        contents.attached.append((file.file_name() or "unnamed", inner))
    return contents


def _properties(values: dict[str, bytes], numbers: dict[int, int], page: int) -> Properties:
    return Properties(lambda name: values.get(name, b""), numbers, page)


def _read_list(stream: io.BytesIO, values: dict[str, bytes], numbers: dict[int, int]) -> None:
    def number() -> int:
        return int(struct.unpack("<I", stream.read(4))[0])

    def padded(size: int) -> bytes:
        return bytes(struct.unpack(f"<{size}s{-size % 4}x", stream.read(size + -size % 4))[0])

    for _ in range(number()):
        kind, key = struct.unpack("<HH", stream.read(4))
        if key >= _NAMED:
            padded(_GUID)
            padded(number() if number() else 4)  # its name, or its number
        base = kind & ~_SEVERAL
        for _ in range(number() if kind & _SEVERAL or base in _VARIABLE else 1):
            if base in _VARIABLE:
                values[f"{key:04X}{kind:04X}"] = padded(number())
            else:
                numbers[key] = int.from_bytes(padded(_SIZES.get(base, 4)), "little")
