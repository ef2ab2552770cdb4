"""Decodes a text file in whatever encoding it was saved, and says when that is a guess."""

import codecs
import re

import chardetng_py

from appliance.errors import ApplianceError, InvalidRequest
from appliance.media.input.contents import MAX_CHARACTERS
from appliance.store.text_files import decode_text

# By these names, mailers, pages and the detector mean Windows's larger sets, as browsers do.
_CODECS = {"iso-8859-1": "cp1252", "latin1": "cp1252", "iso-8859-9": "cp1254", "iso-8859-8-i": "iso-8859-8"}
_CODECS |= {"gb2312": "gb18030", "gbk": "gb18030", "big5": "cp950", "shift_jis": "cp932", "x-sjis": "cp932"}
_CODECS |= {"euc-kr": "cp949", "ks_c_5601-1987": "cp949", "windows-874": "cp874", "tis-620": "cp874"}
_SAMPLE_BYTES = 200_000
_MAX_NUL_RUNS, _MIN_TEXT = 8, 16
_BINARY = re.compile(rb"[\x00-\x06\x0e-\x19\x1c-\x1f]")
_STRAY = "Bytes that do not fit its declared encoding are shown as \ufffd."
_UNKNOWN = "The file is not a picture, sound, video, PDF, office document, EPUB or text."


def codec_of(charset: str | None) -> str | None:
    """For one that a file declares. ASCII is declared by programs that know no better."""
    try:
        name = codecs.lookup(_CODECS.get((charset or "").lower(), charset or "")).name
        b"a".decode(name, "replace")  # some, such as zlib, are not for text
    except (LookupError, ValueError):
        return None
    return None if name == "ascii" else name


def read_text(data: bytes, charset: str | None = None) -> tuple[str, list[str]]:
    """The text, and warnings. `charset` is the one that it declares, which counts if it is not UTF-8."""
    if len(data) > 4 * MAX_CHARACTERS and _BINARY.search(data, 0, _SAMPLE_BYTES):
        raise InvalidRequest(_UNKNOWN)
    try:
        text, warnings = decode_text(data, "The file"), []
    except ApplianceError:
        if _BINARY.search(data):
            raise InvalidRequest(_UNKNOWN) from None
        # Without a letter to go by, and unless it is told a country, it reads £45 as Ł45.
        country = None if re.search(rb"[\xc0-\xff]", data) else b"uk"
        name = (declared := codec_of(charset)) or chardetng_py.detect(data, tld=country)
        text = decode_text(data.decode(codec_of(name) or name, "replace").encode(), "The file")
        guess = f"The file is not UTF-8, and was read as {name}. If that is wrong, save it as UTF-8."
        warnings = [_STRAY] * ("\ufffd" in text) if declared else [guess]
    if "\0" in text:
        text, warnings = _without_nuls(text)
    return text.removesuffix("\x1a"), warnings  # DOS's end of file


def _without_nuls(text: str) -> tuple[str, list[str]]:
    """A log has a run of them for each time that its machine lost power. Other files have many."""
    pieces = re.split("\0+", text, maxsplit=_MAX_NUL_RUNS)
    if _BINARY.search((kept := "".join(pieces)).encode()) or len(kept) < _MIN_TEXT:
        raise InvalidRequest(_UNKNOWN)
    line = pieces[0].count("\n") + 1
    return kept, [f"NUL characters, the first in line {line}, were left out."]
