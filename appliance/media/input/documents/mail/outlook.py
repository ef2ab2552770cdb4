"""Reads a mail, appointment or contact that Outlook saved as .msg ([MS-OXMSG])."""

import contextlib
import datetime
import io
import locale
import re
import struct
from collections.abc import Callable

import compressed_rtf
from olefile import OleFileIO

from appliance.errors import InvalidRequest
from appliance.media.input.contents import Contents
from appliance.media.input.documents.mail import mime
from appliance.media.input.documents.mail.letter import SEALED, letter, require_mail_size
from appliance.media.input.documents.office.any_office_file import read_office_file
from appliance.media.input.documents.office.rich_text import wrapped_page
from appliance.media.input.documents.plain_text import read_text
from appliance.media.input.documents.web_pages import read_page

_TABLE = "__properties_version1.0"
_CLASS, _SUBJECT, _SENT, _START, _END = 0x001A, 0x0037, 0x0039, 0x0060, 0x0061
_BODY, _RTF, _HTML, _DATA = 0x1000, 0x1009, 0x1013, 0x3701
_NAME, _ROLE, _FILE_NAMES, _MEDIA_TYPE = 0x3001, 0x0C15, (0x3707, 0x3704, 0x3001), 0x370E
_SENDER_NAMES, _SENDER_ADDRESSES, _ADDRESSES = (
    (0x0042, 0x0C1A),
    (0x5D02, 0x0065, 0x5D01, 0x0C1F),
    (0x39FE, 0x3003),
)
_CODE_PAGE, _HTML_CODE_PAGE, _LOCALE = 0x3FFD, 0x3FDE, 0x3FF1
_ROLES = {"To": (1, 0x0E04), "Cc": (2, 0x0E03), "Bcc": (3, 0x0E02)}  # and where their names are listed
_CODECS = {20866: "koi8-r", 21866: "koi8-u", 28591: "cp1252", 28592: "iso8859-2", 28595: "iso8859-5"}
_CODECS |= {28605: "iso8859-15", 50220: "iso2022_jp", 51932: "euc_jp", 54936: "gb18030", 65001: "utf-8"}
_LOCALES = {1250: "cs|h[ru]|pl|ro|s[kl]", 1251: "b[eg]|mk|ru|uk", 1252: "d[ae]|e[ns]|f[ir]|it|n[bl]|pt|sv"}
_LOCALES |= {1253: "el", 1254: "tr", 1255: "he", 1256: "ar|fa", 1257: "et|l[tv]", 874: "th", 932: "ja"}
_LOCALES |= {936: "zh_CN", 949: "ko", 950: "zh_TW"}
_MAX_RTF_BYTES = 8 << 20  # it is unpacked a byte at a time


def is_outlook_item(data: bytes) -> bool:
    try:
        return data.startswith(b"\xd0\xcf") and bool(OleFileIO(io.BytesIO(data)).exists(_TABLE))
    except (OSError, ValueError, struct.error, RecursionError):  # the reader of office files will say so
        return False


def read_outlook_item(data: bytes) -> Contents:
    require_mail_size(data)
    try:
        return _read(_Item(OleFileIO(io.BytesIO(data)), [], header_bytes=32))
    except (OSError, ValueError, struct.error, RecursionError) as error:
        raise InvalidRequest(f"The mail is damaged: {str(error)[:100]}.") from error


class Properties:
    """Of a message, a recipient or an attachment. `stream` gives a long one by its key and type, in hex."""

    def __init__(self, stream: Callable[[str], bytes], numbers: dict[int, int], page: int) -> None:
        self._stream, self.numbers = stream, numbers
        language = locale.windows_locale.get(self.numbers.get(_LOCALE, 0), "")
        usual = next((each for each, names in _LOCALES.items() if re.match(names, language)), page)
        self._page = self.numbers.get(_CODE_PAGE, usual)
        self.warnings: list[str] = []

    def decoded(self, data: bytes, page: int) -> str:
        with contextlib.suppress(LookupError, ValueError):
            return data.partition(b"\0")[0].decode(_CODECS.get(page, f"cp{page}"))
        text, guesses = read_text(data.partition(b"\0")[0])
        self.warnings = self.warnings or guesses
        return text

    def data(self, key: int) -> bytes:
        return self._stream(f"{key:04X}0102")

    def texts(self, *keys: int) -> list[str]:
        """Of those that it has."""
        found = (
            self._stream(f"{key:04X}001F").decode("utf-16-le", "replace").partition("\0")[0]
            or self.decoded(self._stream(f"{key:04X}001E"), self._page)
            for key in keys
        )
        return [text for text in found if text.strip()]

    def text(self, *keys: int) -> str:
        return next(iter(self.texts(*keys)), "")

    def time(self, key: int) -> str:
        with contextlib.suppress(KeyError, OverflowError):
            since = datetime.timedelta(microseconds=self.numbers[key] // 10)
            return f"{datetime.datetime(1601, 1, 1) + since:%Y-%m-%d %H:%M} UTC"
        return ""

    def person(self, names: tuple[int, ...], addresses: tuple[int, ...]) -> str:
        name = self.text(*names)
        # Within a company, one is a path in its directory.
        address = next((each for each in self.texts(*addresses) if "@" in each), "")
        return f"{name} <{address}>" if name and address and address not in name else name or address

    def file_name(self) -> str:
        return self.text(*_FILE_NAMES)


class _Item(Properties):
    """A folder of them."""

    def __init__(self, file: OleFileIO, path: list[str], header_bytes: int = 8, page: int = 0) -> None:
        def read(name: str) -> bytes:
            return bytes(file.openstream([*path, name]).read()) if file.exists([*path, name]) else b""

        self.file, self.path = file, path
        table = read(_TABLE)[header_bytes:]
        rows = struct.iter_unpack("<HH4xQ", table[: len(table) // 16 * 16])
        numbers = {key: value if kind == 0x40 else value & 0xFFFFFFFF for kind, key, value in rows}
        super().__init__(lambda name: read(f"__substg1.0_{name}"), numbers, page)

    def folders(self, prefix: str) -> list["_Item"]:
        entry = self.file.root
        for name in self.path:
            entry = entry.kids_dict[name.lower()]
        names = sorted(each.name for each in entry.kids if each.name.startswith(prefix))
        return [_Item(self.file, [*self.path, name], page=self._page) for name in names]


def read_body(item: Properties) -> Contents:
    if page := item.decoded(item.data(_HTML), item.numbers.get(_HTML_CODE_PAGE, 0)) or item.text(_HTML):
        return read_page(page, is_mail=True)
    plain, packed = Contents([item.text(_BODY)]), item.data(_RTF)
    if not packed:
        return plain
    rtf = b""
    with contextlib.suppress(Exception):  # the library raises nothing narrower
        rtf = compressed_rtf.decompress(packed) if len(packed) <= _MAX_RTF_BYTES else b""
    if not rtf.startswith(b"{\\rtf"):
        plain.warnings.append("Its formatted text cannot be read, so only its plain text was.")
        return plain
    if b"\\fromtext" in rtf[:1000] and plain.parts[0]:
        return plain
    wrapped = wrapped_page(rtf)
    rich = read_office_file(rtf, 0) if wrapped is None else read_page(wrapped, is_mail=True)
    return rich if rich.parts[0] else plain


def _read(item: _Item) -> Contents:
    people, kind = item.folders("__recip_version1.0_"), item.text(_CLASS).lower()
    headers = {"From": item.person(_SENDER_NAMES, _SENDER_ADDRESSES)}
    for label, (role, listed) in _ROLES.items():
        own = (each.person((_NAME,), _ADDRESSES) for each in people if each.numbers.get(_ROLE, 1) & 3 == role)
        headers[label] = ", ".join(filter(None, own)) or item.text(listed)
    headers |= {"Date": item.time(_SENT), "Subject": item.text(_SUBJECT)}
    contents = letter(headers | {"Start": item.time(_START), "End": item.time(_END)}, [read_body(item)])
    contents.warnings += item.warnings
    if kind and not kind.startswith(("ipm.note", "ipm.post", "ipm.stickynote", "report.")):
        contents.warnings.append(
            "It is no plain mail, and fields such as a place or a telephone were left out."
        )
    for each in item.folders("__attach_version1.0_"):
        name, inner = each.file_name(), [*each.path, f"__substg1.0_{_DATA:04X}000D"]
        if item.file.exists([*inner, _TABLE]):
            contents.attached.append((name or "mail", _read(_Item(item.file, inner, header_bytes=24))))
        elif kind == "ipm.note.smime":
            contents.warnings.append(SEALED)
        elif each.text(_MEDIA_TYPE) == "multipart/signed":  # the whole mail, as it was sent
            contents.attached.append(("signed text", mime.read_mail(each.data(_DATA))))
        elif data := each.data(_DATA):
            contents.attached.append((name or "unnamed", data))
        else:
            contents.warnings.append(f"{name or 'An object'} is only a link or an object, and was left out.")
    return contents
