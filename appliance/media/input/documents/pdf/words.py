"""The words of a PDF's page, each with its place."""

import cmath
import ctypes
import math
import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import pypdfium2.raw as raw

from appliance.media.input.documents.layout.phrases import RIGHT_TO_LEFT, Word
from appliance.media.input.documents.typography import in_font

MAX_PAGE_CHARACTERS = 200_000
UNKNOWN = "\N{REPLACEMENT CHARACTER}"

# PDFium marks the hyphen at a line's end, and does not break the line there.
_WORD = re.compile(r"[^ \t\r\n\xa0\ufffe]+\ufffe?|\ufffe")
_NO_CHARACTER = re.compile(r"[\x00-\x1f\x7f-\x9f\ue000-\uf8ff\ufffd\uffff]")
_SPELLED_OUT = {
    0xFFFE: "-",
    0xAD: "-",
    0xFB00: "ff",
    0xFB01: "fi",
    0xFB02: "fl",
    0xFB03: "ffi",
    0xFB04: "ffl",
}
_SYMBOL_FONT = re.compile(r"(?:[a-z]{6}\+)?(symbol|wingdings|webdings)[ -]?([23])?(?:mt)?(?:[-,].*)?")
# PDFium names most of Symbol's signs rightly. The font has no Latin letters, so those are its codes.
_SYMBOL_CODES, _ANY = re.compile("[A-Za-z\uf020-\uf0ff]+"), re.compile(".+")
_SPACE = 0.4  # ems, at most
_DROP_CAP = 2.3  # times the size of the text


@dataclass(frozen=True)
class _Style:
    size: float
    angle: float
    symbol_font: str


class _Letters:
    """Asks PDFium about as few characters as it can, since a call costs more than all else."""

    def __init__(self, letters: Any) -> None:
        self._page = letters.raw
        self._styles: dict[int, _Style] = {}
        self._box, self._x, self._y = raw.FS_RECTF(), ctypes.c_double(), ctypes.c_double()
        count = min(letters.count_chars(), MAX_PAGE_CHARACTERS + 1)
        self.text: str = letters.get_text_range(0, count) if count > 0 else ""
        if len(self.text) != count:  # it leaves some out of its text, but counts them
            codes = (raw.FPDFText_GetUnicode(self._page, index) for index in range(count))
            self.text = "".join(
                "\ufffe"
                if code == 2 and raw.FPDFText_IsHyphen(self._page, index)
                else chr(min(code, 0x10FFFF))
                for index, code in enumerate(codes)
            )

    def owner(self, index: int) -> int:
        """Stands for the piece of text that the character was drawn in."""
        found = raw.FPDFText_GetTextObject(self._page, index)
        return ctypes.addressof(found.contents) if found else 0

    def _style(self, index: int, owner: int) -> _Style:
        if owner not in self._styles:
            matrix, name = raw.FS_MATRIX(), ctypes.create_string_buffer(128)
            raw.FPDFText_GetMatrix(self._page, index, matrix)
            raw.FPDFText_GetFontInfo(self._page, index, name, len(name), None)
            size = raw.FPDFText_GetFontSize(self._page, index)
            height = abs(matrix.a * matrix.d - matrix.b * matrix.c) / (math.hypot(matrix.a, matrix.b) or 1)
            angle = math.degrees(math.atan2(-matrix.b * size, matrix.a * size))
            self._styles[owner] = _Style(
                abs(size) * height, round(angle, 1), _symbol_font(name.value.decode("latin-1"))
            )
        return self._styles[owner]

    def _origin(self, index: int) -> tuple[float, float]:
        raw.FPDFText_GetCharOrigin(self._page, index, self._x, self._y)
        return self._x.value, -self._y.value

    def word(self, first: int, last: int, owner: int) -> Word:
        style, (x, y), (last_x, last_y) = self._style(first, owner), self._origin(first), self._origin(last)
        angle, size, box = style.angle, style.size, self._box
        if not angle and last_y - y > 0.8 * size and abs(last_x - x) < 0.3 * size:  # written downwards
            return Word(self._spelling(first, last, style), x, y, last_y - y + size, size, 90, first)
        cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
        if (last_x - x) * cos + (last_y - y) * sin < 0:  # written from the right
            x, y, end = last_x, last_y, first
        else:
            end = last
        raw.FPDFText_GetLooseCharBox(self._page, end, box)
        width = max((box.left - x) * cos, (box.right - x) * cos) + max(
            (-box.top - y) * sin, (-box.bottom - y) * sin
        )
        if size < 1.5:  # a Type 3 font has its scale in itself
            size = max(box.top - box.bottom if abs(cos) > abs(sin) else box.right - box.left, 1.5)
        return Word(self._spelling(first, last, style), x, y, max(width, 0.1), size, angle, first)

    def _spelling(self, first: int, last: int, style: _Style) -> str:
        text = self.text[first : last + 1]
        if not text.isascii():
            text = (
                text.encode("utf-16-le", "surrogatepass")
                .decode("utf-16-le", "replace")
                .translate(_SPELLED_OUT)
            )
        if font := style.symbol_font:
            codes = _SYMBOL_CODES if font == "symbol" else _ANY
            text = codes.sub(lambda found: in_font(found[0], font), text)
        return _NO_CHARACTER.sub(UNKNOWN, text)


def _symbol_font(name: str) -> str:
    found = _SYMBOL_FONT.fullmatch(name.lower())
    return " ".join(filter(None, found.groups())) if found else ""


def _pieces(letters: _Letters) -> Iterator[tuple[Word, int]]:
    for found in _WORD.finditer(letters.text):
        first, last = found.start(), found.end() - 1
        if (owner := letters.owner(first)) == letters.owner(last):
            yield letters.word(first, last, owner), owner
        else:
            for owner, group in groupby(range(first, last + 1), letters.owner):
                indexes = [*group]
                yield letters.word(indexes[0], indexes[-1], owner), owner


def words_of(page: Any) -> tuple[list[Word], bool]:
    """And whether those are all. The places are those of the page without its /Rotate."""
    rotation = page.get_rotation()
    page.set_rotation(0)  # or PDFium would sort a line's words by where they lie on the screen
    with closing(page.get_textpage()) as text_page:
        letters = _Letters(text_page)
        words: list[Word] = []
        last_owner = None
        for word, owner in _pieces(letters):
            if not math.isfinite(word.x + word.y + word.width + word.size + word.angle):
                continue
            if owner == last_owner and _extend(words[-1], word):
                continue
            last_owner = owner
            if words and _is_drop_cap(words[-1], word):
                cap = words.pop()
                word.text, word.x, word.width = cap.text + word.text, cap.x, word.x + word.width - cap.x
            words.append(word)
    page.set_rotation(rotation)
    return words, len(letters.text) <= MAX_PAGE_CHARACTERS


def _extend(last: Word, word: Word) -> bool:
    """Joins words that were drawn together, a space apart. They stay so, even if they overflow their cell."""
    step = complex(word.x - last.x, word.y - last.y) * cmath.rect(1, -math.radians(last.angle))
    if abs(step.imag) > 0.1 or not 0 < step.real - last.width < _SPACE * word.size:
        return False
    if RIGHT_TO_LEFT.search(last.text[-1] + word.text) or RIGHT_TO_LEFT.match(last.text):
        return False
    last.text, last.width = f"{last.text} {word.text}", step.real + word.width
    return True


def _is_drop_cap(letter: Word, rest: Word) -> bool:
    return (
        len(letter.text) == 1
        and letter.text.isupper()
        and letter.size > _DROP_CAP * rest.size
        and abs(rest.x - letter.x - letter.width) < rest.size
        and 0 <= letter.y - rest.y < letter.size
    )
