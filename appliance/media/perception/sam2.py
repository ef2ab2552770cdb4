"""Runs SAM2's image encoder and mask decoder, as samexporter exports them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from appliance.errors import Unavailable
from appliance.media.perception.network import Floats, load_network
from appliance.models.entry import ModelEntry

Features = dict[str, Floats]
Cue = tuple[float, float, int]  # x and y as shares of the picture's sides, and a label
ON_OBJECT, TOP_LEFT, BOTTOM_RIGHT = 1, 2, 3

_SIDE = 1024
_MASK_SIDE = 256
_MEAN = np.array([0.485, 0.456, 0.406], np.float32)
_DEVIATION = np.array([0.229, 0.224, 0.225], np.float32)
_FEATURES = {"image_embed", "high_res_feats_0", "high_res_feats_1"}
_PROMPTS = {"point_coords", "point_labels", "mask_input", "has_mask_input"}


@dataclass(frozen=True)
class Mask:
    logits: Floats  # a small square that stands for the whole picture; positive inside the object
    score: float  # the decoder's guess at its overlap with the true mask

    @property
    def stability(self) -> float:
        """How little it changes when the threshold moves by one each way."""
        return int(np.count_nonzero(self.logits > 1)) / max(int(np.count_nonzero(self.logits > -1)), 1)

    def overlap(self, other: "Mask") -> float:
        ours, theirs = self.logits > 0, other.logits > 0
        return int(np.count_nonzero(ours & theirs)) / max(int(np.count_nonzero(ours | theirs)), 1)

    def pixels(self, size: tuple[int, int]) -> NDArray[np.bool_]:
        return np.asarray(Image.fromarray(self.logits).resize(size, Image.Resampling.BILINEAR)) > 0


def box_cues(x1: float, y1: float, x2: float, y2: float) -> list[Cue]:
    left, top, right, bottom = np.clip([x1, y1, x2, y2], 0, 1).tolist()
    return [(left, top, TOP_LEFT), (right, bottom, BOTTOM_RIGHT)]


class Sam2:
    def __init__(self, entry: ModelEntry) -> None:
        if "decoder" not in entry.parts:
            raise Unavailable(f"The model {entry.id} has no decoder: give it parts.decoder in models.toml.")
        self._encoder = load_network(entry.path, entry.config.threads)
        self._decoder = load_network(entry.parts["decoder"], entry.config.threads)
        if set(self._encoder.inputs) != {"image"} or set(self._encoder.outputs) != _FEATURES:
            raise Unavailable(f"{entry.path.name} is not a SAM2 encoder in samexporter's layout.")
        answers = {"masks", "iou_predictions"}
        if set(self._decoder.inputs) != _FEATURES | _PROMPTS or not answers <= set(self._decoder.outputs):
            raise Unavailable(f"{entry.parts['decoder'].name} is not a SAM2 decoder in samexporter's layout.")

    def encode(self, picture: Image.Image) -> Features:
        square = np.asarray(picture.resize((_SIDE, _SIDE), Image.Resampling.BILINEAR), np.float32)
        return self._encoder.run({"image": ((square / 255 - _MEAN) / _DEVIATION).transpose(2, 0, 1)[None]})

    def decode(self, features: Features, cues: Sequence[Cue], earlier: Mask | None = None) -> list[Mask]:
        """The readings of one prompt, such as a part and the whole. The export cannot batch prompts."""
        table = np.array([cues], np.float32)
        hint = earlier.logits if earlier else np.zeros((_MASK_SIDE, _MASK_SIDE), np.float32)
        prompt = {
            "point_coords": table[..., :2] * _SIDE,
            "point_labels": table[..., 2],
            "mask_input": hint[None, None],
            "has_mask_input": np.array([earlier is not None], np.float32),
        }
        output = self._decoder.run(features | prompt)
        scores = output["iou_predictions"][0].tolist()
        return [Mask(logits, score) for logits, score in zip(output["masks"][0], scores, strict=False)]

    def revise(self, features: Features, cues: Sequence[Cue], earlier: Mask) -> Mask:
        """The reading that is most like the earlier mask, so that a part does not become the whole."""
        return max(self.decode(features, cues, earlier), key=lambda mask: (mask.overlap(earlier), mask.score))
