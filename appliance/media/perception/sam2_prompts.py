"""Turns a request's points and boxes into one SAM2 prompt for each object."""

from appliance.errors import InvalidRequest
from appliance.media.perception.request import Box, Point, PredictionInput
from appliance.media.perception.sam2 import Cue, box_cues


def prompts_of(asked: PredictionInput, width: int, height: int) -> list[list[Cue]]:
    """Each box is an object. Points are one object, or refine the only box, or the boxes that hold them."""

    def belongs(point: Point, box: Box) -> bool:
        return len(asked.boxes) == 1 or (box.x1 <= point.x <= box.x2 and box.y1 <= point.y <= box.y2)

    def cues(points: list[Point]) -> list[Cue]:
        return [(point.x / width, point.y / height, point.label) for point in points]

    for index, box in enumerate(asked.boxes):
        if box.x1 >= box.x2 or box.y1 >= box.y2:
            raise _refusal(f"boxes[{index}]", "needs x1 less than x2, and y1 less than y2")
        if box.x1 >= width or box.y1 >= height or box.x2 <= 0 or box.y2 <= 0:
            raise _refusal(f"boxes[{index}]", f"is outside the picture, which is {width}x{height}")
    for index, point in enumerate(asked.points):
        if not (0 <= point.x <= width and 0 <= point.y <= height):
            raise _refusal(f"points[{index}]", f"is outside the picture, which is {width}x{height}")
        if asked.boxes and not any(belongs(point, box) for box in asked.boxes):
            raise _refusal(f"points[{index}]", "is in none of the boxes, so its object is unclear")
    if asked.points and not asked.boxes:
        if not any(point.label for point in asked.points):
            raise _refusal("points", "needs a point with label 1, or a box")
        return [cues(asked.points)]
    return [
        box_cues(box.x1 / width, box.y1 / height, box.x2 / width, box.y2 / height)
        + cues([point for point in asked.points if belongs(point, box)])
        for box in asked.boxes
    ]


def _refusal(name: str, reason: str) -> InvalidRequest:
    return InvalidRequest(f"input.{name} {reason}.", param=f"input.{name}")
