"""Boxes, as x1, y1, x2, y2. The second corner lies just outside the box."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from appliance.media.perception.network import Floats

Corners = tuple[float, float, float, float]


def as_json(box: Corners) -> dict[str, float]:
    return {name: round(value, 2) for name, value in zip(("x1", "y1", "x2", "y2"), box, strict=True)}


def bounds(mask: NDArray[np.bool_]) -> tuple[int, int, int, int] | None:
    columns, rows = np.flatnonzero(mask.any(0)), np.flatnonzero(mask.any(1))
    return (int(columns[0]), int(rows[0]), int(columns[-1]) + 1, int(rows[-1]) + 1) if rows.size else None


def suppress(
    boxes: Floats, scores: Floats, overlap: float, most: int, classes: NDArray[Any] | None = None
) -> list[int]:
    """Non-maximum suppression: the boxes that no better one of their class overlaps by more, best first."""
    areas = (boxes[:, 2:] - boxes[:, :2]).prod(1)
    waiting = np.argsort(-scores, kind="stable")
    kept: list[int] = []
    while waiting.size and len(kept) < most:
        best, waiting = waiting[0], waiting[1:]
        kept.append(int(best))
        ends = np.minimum(boxes[waiting, 2:], boxes[best, 2:])
        shared = (ends - np.maximum(boxes[waiting, :2], boxes[best, :2])).clip(0).prod(1)
        duplicate = shared > overlap * (areas[waiting] + areas[best] - shared)
        if classes is not None:
            duplicate &= classes[waiting] == classes[best]
        waiting = waiting[~duplicate]
    return kept
