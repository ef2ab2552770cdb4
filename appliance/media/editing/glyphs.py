"""Draws placed glyphs: letters as a mask, and emoji in their own colours."""

import io
import math

import numpy as np
import uharfbuzz as hb
from PIL import Image

from appliance.media.editing.fonts import is_coloured
from appliance.media.editing.shaping import Glyph

Placed = tuple[Glyph, float, float]  # with its line's start and baseline, in pixels from the top left


def draw_glyphs(placed: list[Placed], size: float, area: tuple[int, int]) -> tuple[Image.Image, Image.Image]:
    """The mask, and an RGBA picture."""
    outlines, emoji = hb.RasterDraw(), Image.new("RGBA", area)
    outlines.extents = hb.RasterExtents(0, 0, *area, 0)
    for glyph, start, baseline in placed:
        scale = size / glyph.font.face.upem
        x, y = start + glyph.x * size, baseline - glyph.y * size
        if is_coloured(glyph.font) and (painted := _painted(glyph, scale)):
            picture, left, top = painted
            emoji.alpha_composite(picture, (round(x) + left, round(y) + top))
        else:
            outlines.transform = scale, 0, 0, -scale, x, y
            outlines.draw_glyph(glyph.font, glyph.id)
    mask = outlines.render()
    return Image.frombytes("L", area, mask.buffer, "raw", "L", mask.extents.stride), emoji


def _painted(glyph: Glyph, scale: float) -> tuple[Image.Image, int, int] | None:
    """A picture, and where its corner lies from the glyph's origin."""
    box = glyph.font.get_glyph_extents(glyph.id)
    if not (box and box.width and box.height):
        return None
    left, top = math.floor(box.x_bearing * scale), math.floor(-box.y_bearing * scale)
    area = math.ceil(box.width * scale) + 1, math.ceil(-box.height * scale) + 1
    if png := glyph.font.get_glyph_color_png(glyph.id).data:
        picture = Image.open(io.BytesIO(png), formats=["PNG"]).convert("RGBA")
        return picture.resize(area, Image.Resampling.LANCZOS), left, top
    painter = hb.RasterPaint()
    painter.transform = scale, 0, 0, -scale, -left, -top
    painter.extents = hb.RasterExtents(0, 0, *area, 0)
    if not (painter.paint_glyph_or_fail(glyph.font, glyph.id) and (result := painter.render())):
        return None
    return Image.frombytes("RGBA", area, result.buffer, "raw", "BGRa", result.extents.stride), left, top


def widened(mask: Image.Image, radius: int) -> Image.Image:
    """By a disc, for an outline."""
    rows = np.pad(np.asarray(mask), radius)
    result, reach = np.zeros((mask.height, rows.shape[1]), np.uint8), 0
    for rise in range(radius, -1, -1):
        while reach < round(math.sqrt(radius**2 - rise**2)):
            rows = np.maximum(rows, np.maximum(np.roll(rows, 1, 1), np.roll(rows, -1, 1)))
            reach += 1
        for top in (radius - rise, radius + rise):
            np.maximum(result, rows[top : top + mask.height], out=result)
    return Image.fromarray(result[:, radius:-radius])
