"""Draws text: reads its colours, finds a font that has its letters, and wraps it to fit."""

import functools
import math
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from PIL import Image, ImageColor, ImageDraw, ImageFont

from appliance.errors import InvalidRequest

Colour = tuple[int, int, int, int]

MOST_CHARACTERS = 2000
_SMALLEST = 6
# Regular and bold, by file name; Pillow looks in the system's font folders.
_FONTS = [
    # Windows
    ("segoeui.ttf", "segoeuib.ttf"), ("arial.ttf", "arialbd.ttf"), ("msyh.ttc", "msyhbd.ttc"),
    ("YuGothM.ttc", "YuGothB.ttc"), ("malgun.ttf", "malgunbd.ttf"), ("Nirmala.ttf", "NirmalaB.ttf"),
    ("Nirmala.ttc",), ("LeelawUI.ttf", "LeelaUIb.ttf"), ("seguisym.ttf",),
    # macOS
    ("Arial.ttf", "Arial Bold.ttf"), ("Hiragino Sans GB.ttc",), ("AppleSDGothicNeo.ttc",),
    ("Arial Unicode.ttf",),
    # Linux
    ("DejaVuSans.ttf", "DejaVuSans-Bold.ttf"), ("NotoSans-Regular.ttf", "NotoSans-Bold.ttf"),
    ("LiberationSans-Regular.ttf", "LiberationSans-Bold.ttf"),
    ("NotoSansCJK-Regular.ttc", "NotoSansCJK-Bold.ttc"), ("wqy-microhei.ttc",), ("wqy-zenhei.ttc",),
    ("FreeSans.ttf", "FreeSansBold.ttf"), ("FreeSerif.ttf", "FreeSerifBold.ttf"),
]  # fmt: skip
_SHARE = r"(0?\.\d+|[01](?:\.0*)?)"


@dataclass(frozen=True)
class Pen:
    size: float  # in pixels
    colour: Colour
    outline: Colour
    background: Colour | None = None
    bold: bool = False
    align: str = "center"


def parse_colour(text: str, param: str) -> Colour:
    """As CSS or FFmpeg writes one: red, #f00, 0xFF0000, rgba(255,0,0,0.5) or red@0.5."""
    name, opacity = re.sub(r"^(0x|(?=[0-9a-f]{6}$))", "#", "".join(text[:100].lower().split())), 1.0
    if name in ("transparent", "none"):
        return 0, 0, 0, 0
    if match := re.fullmatch(rf"rgba\((\d+,\d+,\d+),{_SHARE}\)", name):
        name, opacity = f"rgb({match[1]})", float(match[2])
    elif match := re.fullmatch(rf"(.+)@{_SHARE}", name):
        name, opacity = match[1], float(match[2])
    with suppress(ValueError):
        red, green, blue, alpha = (*ImageColor.getrgb(name), 255)[:4]
        if all(0 <= value <= 255 for value in (red, green, blue, alpha)):
            return red, green, blue, round(alpha * opacity)
    raise InvalidRequest(
        f"{param}: {text[:40]!r} is not a colour. Use a name, #RRGGBB or rgba(0,0,0,0.5).", param=param
    )


@functools.cache
def _installed(name: str) -> ImageFont.FreeTypeFont | None:
    try:
        return ImageFont.truetype(name, 24)
    except OSError:
        return None


def _fonts(bold: bool) -> Iterator[tuple[ImageFont.FreeTypeFont, bool]]:
    """Each with whether it must be thickened to look bold."""
    for regular, *heavy in _FONTS:
        if bold and heavy and (font := _installed(heavy[0])):
            yield font, False
        if font := _installed(regular):
            yield font, bold
    built_in = ImageFont.load_default(24)
    assert isinstance(built_in, ImageFont.FreeTypeFont)
    yield built_in, bold


def _font_for(text: str, bold: bool) -> tuple[ImageFont.FreeTypeFont, bool]:
    """The first that has every letter, or else the one that lacks the fewest."""
    letters = {letter for letter in text if unicodedata.category(letter)[0] in "LNPS"}
    tried = []
    for font, thicken in _fonts(bold):
        box = bytes(font.getmask("\U0010fffd"))  # what it draws for a letter that it lacks
        lacking = sum(bytes(font.getmask(letter)) == box for letter in letters)
        if not lacking:
            return font, thicken
        tried.append((lacking, font, thicken))
    return min(tried, key=lambda attempt: attempt[0])[1:]


def _wrap(paragraph: str, font: ImageFont.FreeTypeFont, width: float) -> Iterator[str]:
    line = ""
    for word in paragraph.split(" "):
        if line and font.getlength(f"{line} {word}") > width:
            yield line
            line = ""
        line = f"{line} {word}" if line else word
        if font.getlength(line) > width:  # a very long word, or a script without spaces
            line = ""
            for letter in word:
                if line and unicodedata.category(letter)[0] != "M" and font.getlength(line + letter) > width:
                    yield line
                    line = ""
                line += letter
    yield line


def draw_text(text: str, pen: Pen, room: tuple[int, int]) -> Image.Image:
    """In RGBA, wrapped to the room's width, and smaller than asked if it would be too tall."""
    paragraphs = [
        "".join(" " if unicodedata.category(letter) in ("Cc", "Cs") else letter for letter in line).strip()
        for line in unicodedata.normalize("NFC", text).strip().splitlines()
    ]
    face, thicken = _font_for("".join(paragraphs), pen.bold)
    size = max(pen.size, _SMALLEST)
    while True:
        font = face.font_variant(size=round(size))
        weight = size / 40 if thicken else 0
        stroke = max(1, round(size / 16)) + weight
        padding = math.ceil(stroke + size * (0.25 if pen.background else 0.1))
        lines = [line for paragraph in paragraphs for line in _wrap(paragraph, font, room[0] - 2 * padding)]
        pitch = sum(font.getmetrics())
        height = len(lines) * pitch + 2 * padding
        if height <= room[1] or size <= _SMALLEST:
            break
        size = max(size * 0.85, _SMALLEST)
    lengths = [font.getlength(line) for line in lines]
    longest = max(lengths, default=0)
    letters = Image.new("RGBA", (math.ceil(longest) + 2 * padding, height))
    draw = ImageDraw.Draw(letters)
    for row, (line, length) in enumerate(zip(lines, lengths, strict=True)):
        indent = (longest - length) * {"left": 0, "center": 0.5, "right": 1}[pen.align]
        place = padding + round(indent), padding + row * pitch
        draw.text(place, line, pen.outline, font, stroke_width=stroke)
        draw.text(place, line, pen.colour, font, stroke_width=weight)
    plate = Image.new("RGBA", letters.size)
    if pen.background:
        ImageDraw.Draw(plate).rounded_rectangle((0, 0, plate.width - 1, height - 1), padding, pen.background)
    return Image.alpha_composite(plate, letters)
