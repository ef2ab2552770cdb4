"""Puts a slide's shapes in the order in which they are read. A file has the order of their making."""

from collections.abc import Callable
from typing import NamedTuple
from xml.etree.ElementTree import Element

from appliance.media.input.documents.layout.phrases import is_right_to_left

_MAX_SHAPES = 200  # more make a drawing, which has no such order


class Box(NamedTuple):
    left: float
    top: float
    width: float
    height: float


def _precedes(a: Box, b: Box) -> bool:
    """Neither of a top right and a bottom left one does, so rows or columns are read as they were made."""
    if a.top + a.height / 2 < b.top:
        return a.left < b.left + b.width / 2 or a.left + a.width / 2 < b.left + b.width
    return a.left + a.width / 2 < b.left and a.top < b.top + b.height / 2


def sort_shapes(parent: Element, box_of: Callable[[Element], Box | None]) -> None:
    """Those without a box keep their places."""
    boxes = {at: box for at, shape in enumerate(parent) if (box := box_of(shape))}
    if len(boxes) > _MAX_SHAPES:
        return
    if is_right_to_left("".join(parent.itertext())):
        boxes = {at: box._replace(left=-box.left - box.width) for at, box in boxes.items()}
    waiting = {b: {a for a in boxes if _precedes(boxes[a], boxes[b])} for b in boxes}
    shapes = [*parent]
    for place in boxes:
        first = min(waiting, key=lambda at: len(waiting[at]))
        parent[place] = shapes[first]
        del waiting[first]
        for before in waiting.values():
            before.discard(first)
