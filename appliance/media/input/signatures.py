"""What a file's first bytes say that it is, by the rules of `file`. Names and stated types often lie."""

import functools
import re

from pure_magic_rs import Magic, MagicDb

HEAD_BYTES = 1024
_MAIL_HEAD_BYTES = 64 << 10  # each server on its way adds some

_SUFFIXES = {"image/jpeg": "jpg"} | {
    f"image/{name}": name for name in ("png", "webp", "gif", "bmp", "tiff", "avif", "heic")
}
_VARIANTS = {"image/apng": "image/png"} | dict.fromkeys(
    ("image/heif", "image/heic-sequence", "image/heif-sequence"), "image/heic"
)
# The rules give these no media type, or only for what lies beyond the first bytes.
_CONTAINERS = ("Audio file with ID3", "CoreAudio", "ISO Media", "Ogg data")
_WEBP_MOVES = 0b10  # among its flags

_rules = functools.cache(MagicDb)


def _identify(data: bytes) -> Magic:
    return _rules().first_magic_buffer(data[:HEAD_BYTES])


def picture_type(data: bytes) -> tuple[str, str] | None:
    """The media type and the usual suffix, if it is a picture that we decode."""
    found = _identify(data).mime_type
    name = _VARIANTS.get(found, found)
    return (name, _SUFFIXES[name]) if name in _SUFFIXES else None


def is_gif(data: bytes) -> bool:
    return _identify(data).mime_type == "image/gif"


def is_simple_picture(data: bytes) -> bool:
    """One frame, in a format that browsers have long decoded."""
    if (name := _identify(data).mime_type) == "image/webp":
        return not (data[12:16] == b"VP8X" and int.from_bytes(data[20:21]) & _WEBP_MOVES)
    return name in ("image/jpeg", "image/png", "image/bmp")


def may_be_recording(data: bytes) -> bool:
    """Only opening it tells sound from video, or from a text that begins the same way."""
    medium = (found := _identify(data)).mime_type.partition("/")[0]
    return medium in ("audio", "video") or (medium != "image" and found.message.startswith(_CONTAINERS))


def has_tracks(data: bytes) -> bool:
    """Whether it is in a format that can hold several of sound."""
    return _identify(data).mime_type not in ("audio/x-wav", "audio/mpeg", "audio/flac")


def is_pdf(data: bytes) -> bool:
    """The rules would also take a text that mentions a PDF's first line."""
    return bool(re.match(rb"(\xef\xbb\xbf)?\s*%PDF-", data[:HEAD_BYTES]))


def may_be_office_file(data: bytes) -> bool:
    """A ZIP, an OLE container or RTF. Its reader tells which kind of document is within."""
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", b"{\\rtf"))


def is_winmail(data: bytes) -> bool:
    return data.startswith(b"\x78\x9f\x3e\x22")


def is_mail(data: bytes) -> bool:
    """It begins with headers, among them one that only a program writes. A typed memo has none such."""
    head = data[:_MAIL_HEAD_BYTES].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff \r\n")  # UTF-16 too
    found = re.match(rb"(From .*\n)?([!-9;-~]+:.*\n([ \t].*\n)*+)++", re.sub(rb"\r\n?", b"\n", head))
    names = set(re.findall(rb"(?m)^[a-z-]+(?=:)", found[0].lower())) if found else set()
    is_written = names & {b"mime-version", b"message-id", b"received", b"content-type"}
    is_encoded = found and re.search(rb"=\?[\w-]+\?[BbQq]\?", found[0])
    return bool((is_written or is_encoded) and names & {b"from", b"subject", b"mime-version"})
