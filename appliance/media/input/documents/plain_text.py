"""Decodes a text file in whatever encoding it was saved, and says when that is a guess."""

import re

import chardetng_py

from appliance.errors import ApplianceError, InvalidRequest
from appliance.media.input.contents import MAX_CHARACTERS
from appliance.store.text_files import decode_text

# By these names the detector means Windows's larger sets, as browsers do.
_CODECS = {"Shift_JIS": "cp932", "Big5": "cp950", "EUC-KR": "cp949"}
_SAMPLE_BYTES = 200_000
_MAX_NUL_RUNS, _MIN_TEXT = 8, 16
_BINARY = re.compile(rb"[\x00-\x06\x0e-\x19\x1c-\x1f]")
_UNKNOWN = "The file is not a picture, sound, video, PDF, office document, EPUB or text."


def read_text(data: bytes) -> tuple[str, list[str]]:
    """The text, and warnings."""
    if len(data) > 4 * MAX_CHARACTERS and _BINARY.search(data, 0, _SAMPLE_BYTES):
        raise InvalidRequest(_UNKNOWN)
    try:
        text, warnings = decode_text(data, "The file"), []
    except ApplianceError:
        if _BINARY.search(data):
            raise InvalidRequest(_UNKNOWN) from None
        # Without a letter to go by, and unless it is told a country, it reads £45 as Ł45.
        name = chardetng_py.detect(data, tld=None if re.search(rb"[\xc0-\xff]", data) else b"uk")
        text = decode_text(data.decode(_CODECS.get(name, name), "replace").encode(), "The file")
        warnings = [f"The file is not UTF-8, and was read as {name}. If that is wrong, save it as UTF-8."]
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
