"""Marks boxes and masks on a picture. Each number has a colour of its own."""

import colorsys

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from appliance.media.perception.boxes import Corners

_GOLDEN_TURN = 0.618034  # keeps the hues of neighbouring numbers far apart


def colour_of(number: int) -> tuple[int, int, int]:
    red, green, blue = colorsys.hsv_to_rgb((0.58 + number * _GOLDEN_TURN) % 1, 0.7, 255)
    return round(red), round(green), round(blue)


def _line_width(canvas: Image.Image) -> int:
    return max(2, round(sum(canvas.size) / 700))


def draw_box(canvas: Image.Image, box: Corners, number: int, label: str) -> None:
    pen, line, colour = ImageDraw.Draw(canvas), _line_width(canvas), colour_of(number)
    x1, y1, x2, y2 = box
    pen.rectangle((x1, y1, max(x1, x2 - 1), max(y1, y2 - 1)), outline=colour, width=line)
    font = ImageFont.load_default(6 * line)
    width, height = (side + 2 * line for side in pen.textbbox((0, 0), label, font)[2:])
    left, top = max(min(x1, canvas.width - width), 0), y1 - height if y1 >= height else y1
    pen.rectangle((left, top, left + width, top + height), fill=colour)
    pen.text((left + line, top + line / 2), label, fill="black", font=font)


def tint(canvas: Image.Image, mask: NDArray[np.bool_], number: int) -> None:
    canvas.paste(colour_of(number), mask=Image.fromarray(mask * np.uint8(128)))


def outline(canvas: Image.Image, mask: NDArray[np.bool_], number: int) -> None:
    inner = mask
    for _ in range(_line_width(canvas)):
        around = np.pad(inner, 1)
        inner = inner & around[:-2, 1:-1] & around[2:, 1:-1] & around[1:-1, :-2] & around[1:-1, 2:]
    canvas.paste(colour_of(number), mask=Image.fromarray(mask & ~inner))
