"""Gets the bytes that a request holds or points to."""

import asyncio
import binascii
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from urllib.parse import unquote_to_bytes

from appliance.errors import InvalidRequest, TooLarge
from appliance.media.input.signatures import HEAD_BYTES
from appliance.media.input.url_fetcher import Fetcher

_URL_SAFE = bytes.maketrans(b"-_", b"+/")
MAX_QUOTED_BYTES = 4 << 20
_PIECE = 1 << 16  # the engine waits for the interpreter some twenty times a token, each time for one piece


@contextmanager
def blamed_on(place: str) -> Iterator[None]:
    """Say which part of the request an error is about."""
    try:
        yield
    except (InvalidRequest, TooLarge) as error:
        if error.param:
            raise
        raise type(error)(f"Invalid {place}: {error}", param=place) from error


def decode_inline(text: str) -> bytes:
    """A data URI or bare base64, wrapped or not, padded or not. A stated type is ignored: many are wrong."""
    start = 0
    if text[:5].lower() == "data:":
        start = text.find(",", 0, 300) + 1
        if not start:
            raise InvalidRequest("The data URI has no comma.")
        if "base64" not in text[:start].lower():
            if len(text) > MAX_QUOTED_BYTES:
                raise TooLarge("A data URI of this size must be in base64.")
            return unquote_to_bytes(text[start:])
    parts, rest = [], b""
    try:
        for at in range(start, len(text), _PIECE):
            piece = rest + text[at : at + _PIECE].encode("ascii").translate(_URL_SAFE, b" \t\r\n=")
            whole = len(piece) // 4 * 4
            parts.append(binascii.a2b_base64(piece[:whole], strict_mode=True))
            rest = piece[whole:]
        parts.append(binascii.a2b_base64(rest + b"=" * (-len(rest) % 4), strict_mode=True))
    except ValueError:
        raise InvalidRequest("Expected a data URI, base64, or an http or https URL.") from None
    return b"".join(parts)


def is_url(source: str | bytes) -> bool:
    return isinstance(source, str) and bool(re.match(r"(?i)(?!data:)[a-z][\w+.-]{0,20}:", source))


def head(source: str | bytes) -> bytes:
    """The first bytes, if they can be had without fetching or decoding the rest."""
    if isinstance(source, bytes):
        return source[:HEAD_BYTES]
    if not is_url(source):
        for shorter in range(3):  # base64 cannot end just anywhere
            with suppress(InvalidRequest):
                return decode_inline(source[: 2 * HEAD_BYTES - shorter])
    return b""


async def load(source: str | bytes, fetcher: Fetcher, max_bytes: int) -> bytes:
    if isinstance(source, bytes):
        data = source
    elif is_url(source):
        data = await fetcher.fetch(source, max_bytes)
    else:
        data = await asyncio.to_thread(decode_inline, source)
    if len(data) > max_bytes:
        raise TooLarge(f"The file is over {max_bytes >> 20} MB.")
    if not data:
        raise InvalidRequest("The file is empty.")
    return data
