"""Chooses the size of what is made."""

import math
import re

from appliance.errors import InvalidRequest

MAX_SIDE = 4096


def parse_shape(text: str) -> tuple[float, float]:
    """Such as 16:9 or 1280x720."""
    found = re.fullmatch(r"\s*(\d{1,5}(?:\.\d{1,4})?)\s*[:x/]\s*(\d{1,5}(?:\.\d{1,4})?)\s*", text.lower())
    if not found or not float(found[2]) or not 1 / 16 <= float(found[1]) / float(found[2]) <= 16:
        raise InvalidRequest(f"Expected a shape such as 16:9 or 1280x720, not {text!r:.40}.")
    return float(found[1]), float(found[2])


def choose_size(
    usual: tuple[int, int],
    width: float | None,
    height: float | None,
    shape: tuple[float, float] | None,
    scale: float = 1,
) -> tuple[int, int]:
    """What is not stated follows the shape, at the area that the model is used to."""
    ratio = shape[0] / shape[1] if shape else usual[0] / usual[1]
    height = height or (width / ratio if width else math.sqrt(usual[0] * usual[1] / ratio) * scale)
    width = width or height * ratio
    shrink = min(1, MAX_SIDE / max(width, height))
    return max(round(width * shrink / 16), 1) * 16, max(round(height * shrink / 16), 1) * 16
