"""Draws text: reads its colours, wraps it to fit, and gives it an outline and a plate."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

from PIL import Image, ImageColor, ImageDraw

from appliance.errors import InvalidRequest
from appliance.media.editing.direction import base_level
from appliance.media.editing.glyphs import Placed, draw_glyphs, widened
from appliance.media.editing.shaping import Shaper, clusters

Colour = tuple[int, int, int, int]

MAX_CHARACTERS = 2000
_MIN_SIZE = 6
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


def _wrap(paragraph: str, measure: Callable[[str], float], width: float) -> Iterator[str]:
    line = ""
    for word in paragraph.split(" "):
        if line and measure(f"{line} {word}") > width:
            yield line
            line = ""
        line = f"{line} {word}" if line else word
        if measure(line) > width:  # a very long word, or a script without spaces
            line = ""
            for letter in clusters(word):
                if line and measure(line + letter) > width:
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
    shaper = Shaper("".join(paragraphs), pen.bold)
    above, below = shaper.reach("".join(paragraphs))
    size = max(pen.size, _MIN_SIZE)
    while True:
        stroke = max(1, round(size / 16))
        padding = math.ceil(stroke + size * (0.25 if pen.background else 0.1))
        width = (room[0] - 2 * padding) / size
        lines = [(line, base_level(each)) for each in paragraphs for line in _wrap(each, shaper.width, width)]
        pitch = math.ceil((above + below) * size)
        height = len(lines) * pitch + 2 * padding
        if height <= room[1] or size <= _MIN_SIZE:
            break
        size = max(size * 0.85, _MIN_SIZE)
    shaped = [shaper.glyphs(*line) for line in lines]
    lengths = [size * sum(glyph.advance for glyph in line) for line in shaped]
    longest = max(lengths, default=0)
    placed: list[Placed] = []
    for row, (glyphs, length) in enumerate(zip(shaped, lengths, strict=True)):
        indent = (longest - length) * {"left": 0, "center": 0.5, "right": 1}[pen.align]
        placed += [
            (each, padding + round(indent), padding + row * pitch + round(above * size)) for each in glyphs
        ]
    mask, emoji = draw_glyphs(placed, size, (math.ceil(longest) + 2 * padding, height))
    letters = Image.new("RGBA", mask.size)
    draw = ImageDraw.Draw(letters)
    draw.bitmap((0, 0), widened(mask, stroke), pen.outline)
    draw.bitmap((0, 0), mask, pen.colour)
    letters.alpha_composite(emoji)
    plate = Image.new("RGBA", letters.size)
    if pen.background:
        ImageDraw.Draw(plate).rounded_rectangle((0, 0, plate.width - 1, height - 1), padding, pen.background)
    return Image.alpha_composite(plate, letters)
