"""Decodes a text file in whatever encoding it was saved, and says when that is a guess."""

import codecs
import contextlib
import re

from appliance.errors import ApplianceError, InvalidRequest
from appliance.media.input.contents import MAX_CHARACTERS
from appliance.store.text_files import decode_text

# Windows's code pages, then those of its console, of old Macs and of Unix.
_USUAL = [*(f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 949)), "gb18030", "big5"]
_RARE = ["cp850", "cp866", "mac-roman", "koi8-u", "euc_jis_2004", "iso8859-2", "iso8859-5"]
_SAMPLE_BYTES = 200_000
_FEW = 24  # letters beyond ASCII, below which statistics prove nothing
_HARDLY_ANY = 2
_MAX_NUL_RUNS, _MIN_TEXT = 8, 16
_CLOSE = 0.85  # of the best score
_BINARY = re.compile(rb"[\x00-\x06\x0e-\x19\x1c-\x1f]")
_BEYOND_ASCII = re.compile(rb"[\x80-\xff]")
_STRAY = re.compile("[\udc80-\udcff]")
_DECLARED = re.compile(rb"(?i)<(?:meta[^>]+charset|\?xml[^>]+encoding)\s*=\s*[\"']?([\w-]+)")
_FIX = "If that is wrong, save the file as UTF-8."
_UNKNOWN = "The file is not a picture, sound, video, PDF, office document, EPUB or text."


def read_text(data: bytes) -> tuple[str, list[str]]:
    """The text, and warnings."""
    if len(data) > 4 * MAX_CHARACTERS and _BINARY.search(data, 0, _SAMPLE_BYTES):
        raise InvalidRequest(_UNKNOWN)
    warnings: list[str] = []
    try:
        text = decode_text(data, "The file")
    except ApplianceError:
        if _BINARY.search(data):
            raise InvalidRequest(_UNKNOWN) from None
        text, warnings = _damaged_utf8(data) or _declared(data) or _detected(data)
        text = decode_text(text.encode(), "The file")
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


def _damaged_utf8(data: bytes) -> tuple[str, list[str]] | None:
    """Mostly UTF-8, as when something was pasted in or cut off. A code page seldom passes for that."""
    text = data.decode(errors="surrogateescape")
    whole = len(text.encode(errors="ignore").decode())
    strays, letters = len(text) - whole, whole - len(text.encode("ascii", "ignore"))
    if letters < 2 * strays and not data.startswith(codecs.BOM_UTF8):
        return None
    line = text.count("\n", 0, next(_STRAY.finditer(text)).start()) + 1
    mended = _STRAY.sub(lambda stray: bytes([ord(stray[0]) & 0xFF]).decode("cp1252", "replace"), text)
    return mended, [f"Bytes that are not UTF-8, the first in line {line}, were read as cp1252. {_FIX}"]


def _declared(data: bytes) -> tuple[str, list[str]] | None:
    if found := _DECLARED.search(data, 0, 4096):
        with contextlib.suppress(LookupError, ValueError):
            name = codecs.lookup(found[1].decode()).name
            # Pages say these, and mean Windows's larger sets.
            name = {"iso8859-1": "cp1252", "gb2312": "gb18030", "shift_jis": "cp932"}.get(name, name)
            if not name.startswith(("utf", "unicode", "raw")):
                return data.decode(name), []
    return None


def _detected(data: bytes) -> tuple[str, list[str]]:
    import chardet

    # Only lines beyond ASCII are evidence, and the first may come after megabytes.
    numbered = [(n, line) for n, line in enumerate(data.splitlines(), 1) if not line.isascii()]
    sample = b"\n".join(line for _, line in numbered)
    if len(sample) > _SAMPLE_BYTES:
        first = next(_BEYOND_ASCII.finditer(sample)).start()
        sample = sample[max(first - 100, 0) :]
    guesses = chardet.detect_all(
        sample,
        ignore_threshold=True,
        max_bytes=_SAMPLE_BYTES,
        include_encodings=_USUAL + _RARE,
        compat_names=False,
    )
    scores = {str(guess["encoding"]): guess["confidence"] for guess in guesses if guess["encoding"]}
    evidence = len(_BEYOND_ASCII.findall(sample, 0, _SAMPLE_BYTES))

    def likelihood(name: str) -> float:
        if name == "cp1252":  # the most common by far, so it wins a near tie, or on a lone £ or é
            return scores[name] * 1.05 + (0.02 if evidence <= _HARDLY_ANY else 0)
        return scores[name] * (_CLOSE if name in _RARE else 1)

    readings: dict[str, str] = {}
    for name in sorted(scores, key=likelihood, reverse=True):
        with contextlib.suppress(UnicodeDecodeError):
            readings.setdefault(data.decode(name), name)
        if len(readings) == 2:
            break
    if not readings:
        problem = f"Line {numbered[0][0]} is not UTF-8, and no code page fits the file. Save it as UTF-8."
        raise InvalidRequest(problem)
    (text, best), *others = readings.items()
    if not others or (evidence >= _FEW and likelihood(others[0][1]) < _CLOSE * likelihood(best)):
        return text, []
    return text, [_doubt(numbered, best, others[0][1])]


def _doubt(numbered: list[tuple[int, bytes]], chosen: str, other: str) -> str:
    number, word = next(
        (number, word)
        for number, line in numbered
        for word in re.split(rb"[ \t,;]", line)
        if word.decode(chosen, "replace") != word.decode(other, "replace")
    )
    one, two = (word.decode(name, "replace")[:30] for name in (chosen, other))
    return (
        f"The file is not UTF-8, and its code page is a guess. Line {number} was read as {one!r} ({chosen}), "
        f"but could be {two!r} ({other}). {_FIX}"
    )
