"""Decodes text as editors and shells really save it."""

import contextlib
import json

from appliance.errors import ApplianceError


def decode_text(data: bytes, source: str, code_page: str | None = None) -> str:
    """UTF-8, UTF-16 or UTF-32 with any line endings. A code page is read only if it is named."""
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        if code_page and b"\0" not in data:
            with contextlib.suppress(UnicodeDecodeError, LookupError):
                return decode_text(data.decode(code_page).encode(), source)
        line = data.count(b"\n", 0, error.start) + 1
        raise ApplianceError(f"{source}, line {line}: this is not UTF-8 text. Save it as UTF-8.") from error
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
