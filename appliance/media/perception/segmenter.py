"""Segments the objects of a first picture, and follows them through the pictures after it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from appliance.media.perception.automatic import automatic_masks
from appliance.media.perception.boxes import Corners, as_json, bounds
from appliance.media.perception.drawing import draw_box, outline, tint
from appliance.media.perception.request import PredictionInput
from appliance.media.perception.sam2 import Features, Mask, Sam2, box_cues
from appliance.media.perception.sam2_prompts import prompts_of
from appliance.media.process_pool import Progress
from appliance.models.entry import ModelEntry

_ROOM_TO_MOVE = 0.1  # around an object's last box, as a share of its size
_MIN_OVERLAP = 0.2  # the decoder always masks something, and one less like the last is something else


class Segmenter:
    def __init__(self, entry: ModelEntry, asked: PredictionInput) -> None:
        self._model = Sam2(entry)
        self._asked = asked
        self._last_seen: list[Mask] | None = None

    def find(self, picture: Image.Image, progress: Progress) -> list[Mask]:
        """A mask for each object, always in the same order. That of a lost object is empty."""
        if self._last_seen is None:
            found = self._last_seen = self._choose(picture, progress)
        elif found := self._last_seen:
            features = self._model.encode(picture)
            found = [self._follow(features, mask) for mask in self._last_seen]
            pairs = zip(found, self._last_seen, strict=True)
            self._last_seen = [new if new.logits.max() > 0 else old for new, old in pairs]
        progress(1)
        return found

    def _choose(self, picture: Image.Image, progress: Progress) -> list[Mask]:
        prompts = prompts_of(self._asked, *picture.size)
        features = self._model.encode(picture)
        if not prompts:
            return automatic_masks(self._model, features, self._asked, progress)
        return [max(self._model.decode(features, cues), key=lambda mask: mask.score) for cues in prompts]

    def _follow(self, features: Features, last: Mask) -> Mask:
        """The export has no memory attention, so the last mask and its box are the prompt."""
        if not (box := bounds(last.logits > 0)):
            return last
        x1, y1, x2, y2 = (edge / len(last.logits) for edge in box)
        across, down = (x2 - x1) * _ROOM_TO_MOVE, (y2 - y1) * _ROOM_TO_MOVE
        mask = self._model.revise(features, box_cues(x1 - across, y1 - down, x2 + across, y2 + down), last)
        return mask if mask.overlap(last) >= _MIN_OVERLAP else Mask(np.full_like(last.logits, -1), 0)

    def describe(self, picture: Image.Image, found: list[Mask]) -> dict[str, Any]:
        masks = [
            {
                "id": number,
                "score": round(found[number].score, 5),
                "stability": round(found[number].stability, 5),
                "area": int(np.count_nonzero(pixels)),
                "box": as_json(box),
                "segmentation": {"size": list(pixels.shape), "counts": _run_lengths(pixels)},
            }
            for number, pixels, box in _visible(picture, found)
        ]
        return {"masks": masks}

    def draw(self, picture: Image.Image, found: list[Mask]) -> Image.Image:
        style, marks = self._asked.mask_type, self._asked.annotation_type
        backdrop = {"binary": "black", "greenscreen": "lime"}.get(style)
        canvas = Image.new("RGB", picture.size, backdrop) if backdrop else picture.copy()
        for number, pixels, box in _visible(picture, found):
            if backdrop:
                canvas.paste("white" if style == "binary" else picture, mask=Image.fromarray(pixels))
                continue
            if marks in ("mask", "both"):
                tint(canvas, pixels, number)
            if marks == "contour":
                outline(canvas, pixels, number)
            if marks in ("box", "both"):
                draw_box(canvas, box, number, str(number))
        return canvas


def _visible(picture: Image.Image, found: list[Mask]) -> Iterator[tuple[int, NDArray[np.bool_], Corners]]:
    """One at a time, since each is as large as the picture."""
    for number, mask in enumerate(found):
        pixels = mask.pixels(picture.size)
        if box := bounds(pixels):
            yield number, pixels, box


def _run_lengths(pixels: NDArray[np.bool_]) -> list[int]:
    """COCO's uncompressed RLE: down each column in turn, starting with a run outside the mask."""
    flat = pixels.ravel(order="F")
    changes = np.flatnonzero(np.diff(flat, prepend=False))
    runs: list[int] = np.diff(changes, prepend=0, append=flat.size).tolist()
    return runs
