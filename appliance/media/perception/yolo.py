"""Detects objects with a YOLO11 network, as Ultralytics exports it."""

import ast
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image

from appliance.errors import InvalidRequest, Unavailable
from appliance.media.perception.boxes import Corners, as_json, suppress
from appliance.media.perception.drawing import draw_box
from appliance.media.perception.network import Floats, Network, load_network
from appliance.media.perception.relevance import DEFAULTS
from appliance.media.perception.request import PredictionInput
from appliance.media.process_pool import Progress
from appliance.models.entry import ModelEntry

MAX_DETECTIONS = 300
_PADDING_GREY = 114


@dataclass(frozen=True)
class Detection:
    class_id: int
    name: str
    confidence: float
    box: Corners


class Detector:
    def __init__(self, entry: ModelEntry, asked: PredictionInput) -> None:
        self._asked = asked
        self._network = network = load_network(entry.path, entry.config.threads)
        self._unsuited = Unavailable(
            f"{entry.path.name} is not a YOLO11 detection network exported with batch=1 and nms=False."
        )
        self._input, shape = next(iter(network.inputs.items()))
        if len(network.inputs) != 1 or len(shape) != 4 or network.metadata.get("task", "detect") != "detect":
            raise self._unsuited
        batch, _, height, width = shape
        if isinstance(batch, int) and batch != 1:
            raise self._unsuited
        self._names = _class_names(network)
        self._stride = int(network.metadata.get("stride", 32))
        self._fixed = (width, height) if isinstance(width, int) and isinstance(height, int) else None
        if self._fixed and asked.imgsz != DEFAULTS.imgsz and self._padded(asked.imgsz) != max(self._fixed):
            raise InvalidRequest(
                f"input.imgsz cannot be {asked.imgsz}: this network was exported for {width}x{height} only. "
                "One exported with dynamic=True takes any size.",
                param="input.imgsz",
            )

    def _padded(self, length: int) -> int:
        return math.ceil(length / self._stride) * self._stride

    def letterbox(self, picture: Image.Image) -> tuple[Floats, tuple[int, int, int, int]]:
        """The network's input, and the picture's left, top, width and height in it."""
        room = self._fixed or (self._padded(self._asked.imgsz),) * 2
        scale = min(room[0] / picture.width, room[1] / picture.height)
        width, height = (max(round(side * scale), 1) for side in picture.size)
        across, down = self._fixed or (self._padded(width), self._padded(height))
        left, top = (across - width) // 2, (down - height) // 2
        canvas = np.full((down, across, 3), _PADDING_GREY, np.float32)
        canvas[top : top + height, left : left + width] = _resample(picture, width, height)
        return canvas.transpose(2, 0, 1)[None] / 255, (left, top, width, height)

    def find(self, picture: Image.Image, progress: Progress) -> list[Detection]:
        pixels, (left, top, width, height) = self.letterbox(picture)
        output = self._network.run({self._input: pixels})[self._network.outputs[0]]
        # A column for each candidate: its centre, its size, and a score for each class.
        if output.ndim != 3 or not 4 < output.shape[1] < output.shape[2]:
            raise self._unsuited
        rows = output[0].T[output[0, 4:].max(0) > self._asked.conf]
        classes, scores = rows[:, 4:].argmax(1), rows[:, 4:].max(1)
        boxes = np.hstack([rows[:, :2] - rows[:, 2:4] / 2, rows[:, :2] + rows[:, 2:4] / 2])
        kept = suppress(boxes, scores, self._asked.iou, MAX_DETECTIONS, classes)
        size = np.array(picture.size * 2)
        placed = ((boxes - (left, top) * 2) / ((width, height) * 2) * size).clip(0, size)
        progress(1)
        return [
            Detection(class_id, self._names.get(class_id, str(class_id)), score, tuple(box))
            for class_id, score, box in zip(
                classes[kept].tolist(), scores[kept].tolist(), placed[kept].tolist(), strict=True
            )
        ]

    def describe(self, picture: Image.Image, found: list[Detection]) -> dict[str, Any]:
        detections = [
            {
                "class_id": d.class_id,
                "name": d.name,
                "confidence": round(d.confidence, 5),
                "box": as_json(d.box),
            }
            for d in found
        ]
        return {"detections": detections}

    def draw(self, picture: Image.Image, found: list[Detection]) -> Image.Image:
        canvas = picture.copy()
        for detection in reversed(found):  # the surest ends up on top
            draw_box(
                canvas, detection.box, detection.class_id, f"{detection.name} {detection.confidence:.2f}"
            )
        return canvas


def _class_names(network: Network) -> dict[int, str]:
    """Ultralytics stores a Python dictionary's text. Without one, classes go by their numbers."""
    try:
        return {int(key): str(name) for key, name in ast.literal_eval(network.metadata["names"]).items()}
    except (KeyError, ValueError, SyntaxError, AttributeError):
        return {}


def _resample(picture: Image.Image, width: int, height: int) -> Floats:
    """Bilinear without smoothing, as Ultralytics does it. Pillow's resize smooths when it shrinks."""
    pixels: Any = np.asarray(picture)
    for axis, length in enumerate((height, width)):
        last = pixels.shape[axis] - 1
        places = ((np.arange(length) + 0.5) * (last + 1) / length - 0.5).clip(0, last)
        before = places.astype(int)
        weight = (places - before).astype(np.float32).reshape(-1, *[1] * (2 - axis))
        after = np.minimum(before + 1, last)
        pixels = pixels.take(before, axis) * (1 - weight) + pixels.take(after, axis) * weight
    resampled: Floats = np.rint(pixels)
    return resampled
