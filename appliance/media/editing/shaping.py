"""Turns a line into placed glyphs with HarfBuzz, taking each letter from a font that has it."""

import functools
import itertools
import unicodedata
from dataclasses import dataclass

import regex
import uharfbuzz as hb

from appliance.media.editing import direction
from appliance.media.editing.fonts import font_with, has_letters, is_coloured, is_emoji


@dataclass(frozen=True)
class Glyph:
    """Lengths are shares of the font's size, and y goes up from the baseline."""

    font: hb.Font
    id: int
    x: float
    y: float
    advance: float


def clusters(text: str) -> list[str]:
    """Letters as a reader counts them, with their marks."""
    return regex.findall(r"\X", text)


@functools.cache
def _script(letter: str) -> str | None:
    """None for what all scripts share."""
    buffer = hb.Buffer()
    buffer.add_codepoints([ord(letter)])
    buffer.guess_segment_properties()
    return buffer.script or None


class Shaper:
    """For the lines of one text. A script keeps to one font, if any has all of its letters there."""

    def __init__(self, text: str, bold: bool) -> None:
        self._bold = bold
        letters: dict[str | None, set[str]] = {}
        for letter in text:
            letters.setdefault(_script(letter), set()).add(letter)
        letters.pop(None, None)
        self._fonts = {script: font_with("".join(sorted(own)), bold) for script, own in letters.items()}
        self.width = functools.cache(self._width)

    def _font(self, cluster: str, script: str | None) -> hb.Font:
        usual = self._fonts.get(script)
        if usual and not is_emoji(cluster) and has_letters(usual, cluster):
            return usual
        # The last draws a box.
        return next(filter(None, (font_with(letters, self._bold) for letters in (cluster, cluster[0], ""))))

    def _runs(self, line: str, levels: list[int]) -> list[tuple[int, str | None, hb.Font, int, int]]:
        """Each has one level, script and font, and a start and length."""
        script, start, marked = next(filter(None, map(_script, line)), None), 0, []
        for cluster in clusters(line):
            script = _script(cluster[0]) or script
            marked.append(((levels[start], script, self._font(cluster, script)), start, len(cluster)))
            start += len(cluster)
        groups = ([*group] for _, group in itertools.groupby(marked, lambda each: each[0]))
        return [(*group[0][0], group[0][1], sum(each[2] for each in group)) for group in groups]

    def _width(self, line: str) -> float:
        return sum(glyph.advance for glyph in self.glyphs(line, 0))

    def glyphs(self, line: str, base: int) -> list[Glyph]:
        """From left to right. `base` is the paragraph's level."""
        runs = self._runs(line, direction.levels(line, base))
        codes, placed, x = [*map(ord, line)], [], 0.0
        for level, script, font, start, length in direction.left_to_right([(run[0], run) for run in runs]):
            buffer = hb.Buffer()
            buffer.add_codepoints(codes, start, length)
            buffer.direction = "rtl" if level % 2 else "ltr"
            buffer.script = script or "Zyyy"
            hb.shape(font, buffer)
            unit = font.face.upem
            for info, at in zip(buffer.glyph_infos, buffer.glyph_positions, strict=True):
                advance = at.x_advance / unit
                placed.append(
                    Glyph(font, info.codepoint, x + at.x_offset / unit, at.y_offset / unit, advance)
                )
                x += advance
        return placed

    def reach(self, text: str) -> tuple[float, float]:
        """How far its fonts go above and below the baseline."""
        fonts = {run[2] for run in self._runs(text, [0] * len(text))}
        fonts = {font for font in fonts if not is_coloured(font)} or fonts or {self._font(" ", None)}
        extents = [(font.get_font_extents("ltr"), font.face.upem) for font in fonts]
        return max(e.ascender / unit for e, unit in extents), max(-e.descender / unit for e, unit in extents)


def missing_letters(texts: list[str]) -> list[str]:
    """A warning, if there are any that no font has."""
    letters = dict.fromkeys(unicodedata.normalize("NFC", "".join(texts)))
    seen = (
        letter for letter in letters if unicodedata.category(letter) not in ("Cc", "Cs", "Zs", "Zl", "Zp")
    )
    if not (missing := [letter for letter in seen if not font_with(letter, False)]):
        return []
    named = ", ".join(f"{letter} (U+{ord(letter):04X})" for letter in missing[:8])
    more = f" and {len(missing) - 8} more" if missing[8:] else ""
    return [f"No font on the server has {named}{more}, so boxes stand for them. Install a font that does."]
