"""Finds every object in a picture, by prompting SAM2 with each point of a grid."""

import itertools

import numpy as np

from appliance.media.perception.boxes import bounds, suppress
from appliance.media.perception.request import PredictionInput
from appliance.media.perception.sam2 import ON_OBJECT, Cue, Features, Mask, Sam2
from appliance.media.process_pool import Progress

MAX_MASKS = 100
_DUPLICATE_OVERLAP = 0.7


def automatic_masks(
    model: Sam2, features: Features, asked: PredictionInput, progress: Progress
) -> list[Mask]:
    def good_masks(point: Cue) -> list[Mask]:
        masks = [mask for mask in model.decode(features, [point]) if mask.score > asked.pred_iou_thresh]
        if asked.use_m2m:
            masks = [model.revise(features, [point], mask) for mask in masks]
        sure = (mask for mask in masks if mask.score > asked.pred_iou_thresh)
        return [mask for mask in sure if mask.stability >= asked.stability_score_thresh]

    steps = [(step + 0.5) / asked.points_per_side for step in range(asked.points_per_side)]
    origins, boxes, scores = [], [], []
    for done, (y, x) in enumerate(itertools.product(steps, steps), 1):
        point = (x, y, ON_OBJECT)
        for index, mask in enumerate(good_masks(point)):
            if box := bounds(mask.logits > 0):
                origins.append((point, index))
                boxes.append(box)
                scores.append(mask.score)
        progress(done / len(steps) ** 2)
    kept = suppress(np.array(boxes, float).reshape(-1, 4), np.array(scores), _DUPLICATE_OVERLAP, MAX_MASKS)
    # Decoded again, because keeping every candidate of the finest grid would take 12 GB.
    winners = (origins[place] for place in kept)
    return [mask for point, index in winners for mask in good_masks(point)[index : index + 1]]
