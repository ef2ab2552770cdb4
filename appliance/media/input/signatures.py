"""What a file's first bytes say that it is. Names and stated types are too often wrong."""

import re

HEAD_BYTES = 1024

_PICTURES = {
    rb"\xff\xd8\xff": ("image/jpeg", "jpg"),
    rb"\x89PNG": ("image/png", "png"),
    rb"RIFF....WEBP": ("image/webp", "webp"),
    rb"GIF8[79]a": ("image/gif", "gif"),
    rb"BM....\0\0\0\0": ("image/bmp", "bmp"),
    rb"II[*+]\0|MM\0[*+]": ("image/tiff", "tiff"),
    rb"....ftyp(....){0,6}avi[fs]": ("image/avif", "avif"),
    rb"....ftyp(hei[cxms]|hev[cxms]|mif1|msf1)": ("image/heic", "heic"),
}
_RECORDINGS = (
    rb"(RIFF|RF64)....(WAVE|AVI )|riff\x2e\x91|FORM....AIF[FC]|caff\0|ID3[\x02-\x04]|fLaC|OggS\0"
    rb"|#!AMR|FLV\x01"
    rb"|\xff[\xe2\xe3\xf0-\xf3\xf8-\xfd]"  # MP3 and AAC without a tag; \xff\xfe begins UTF-16
    rb"|....(ftyp|moov|mdat)|\0...(wide|free)|\x1a\x45\xdf\xa3|\x30\x26\xb2\x75|\0\0\x01\xba"
    rb"|(G.{187}){3}G|(....G.{187}){3}"  # transport streams, as broadcasts and camcorders write them
)
_PDF = rb"(\xef\xbb\xbf)?\s*%PDF-"
_OFFICE = rb"PK\x03\x04|\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1|\{\\rtf"
# An APNG's control chunk comes before its pixels, and a WebP's header has a flag.
_MOVING = (
    rb"\x89PNG.*acTL|RIFF....WEBPVP8X....[\x02\x06\x0a\x0e\x12\x16\x1a\x1e\x22\x26\x2a\x2e\x32\x36\x3a\x3e]"
)


def _starts(data: bytes, pattern: bytes) -> bool:
    return bool(re.match(pattern, data[:HEAD_BYTES], re.DOTALL))


def picture_type(data: bytes) -> tuple[str, str] | None:
    """The media type and the usual suffix."""
    return next((names for pattern, names in _PICTURES.items() if _starts(data, pattern)), None)


def is_gif(data: bytes) -> bool:
    return picture_type(data) == ("image/gif", "gif")


def is_simple_picture(data: bytes) -> bool:
    """One frame, in a format that browsers have long decoded."""
    names = picture_type(data)
    return bool(names and names[1] in ("jpg", "png", "webp", "bmp") and not _starts(data, _MOVING))


def may_be_recording(data: bytes) -> bool:
    """Only opening it tells sound from video, or from a text that begins the same way."""
    return _starts(data, _RECORDINGS) and not picture_type(data)


def has_tracks(data: bytes) -> bool:
    """Whether it is in a format that can hold several of sound."""
    return may_be_recording(data) and not _starts(data, rb"RIFF....WAVE|ID3|fLaC|\xff")


def is_pdf(data: bytes) -> bool:
    return _starts(data, _PDF)


def may_be_office_file(data: bytes) -> bool:
    return _starts(data, _OFFICE)
