"""The `input` object of a prediction."""

from typing import Annotated, Literal

from msgspec import Meta, Struct, field

Share = Annotated[float, Meta(ge=0, le=1)]
Pixels = Annotated[float, Meta(ge=-1e6, le=1e6)]


class Point(Struct, kw_only=True):
    x: Pixels
    y: Pixels
    label: Literal[0, 1] = 1  # 1 is on the object, 0 is off it


class Box(Struct, kw_only=True):
    x1: Pixels
    y1: Pixels
    x2: Pixels
    y2: Pixels


class PredictionInput(Struct, kw_only=True):
    image: str | None = None
    video: str | None = None
    return_json: bool | None = None  # if left out, true for detection and false for segmentation
    # Detection.
    conf: Share = 0.25
    iou: Share = 0.45
    imgsz: Annotated[int, Meta(ge=320, le=1280)] = 640
    # Segmentation.
    points: Annotated[list[Point], Meta(max_length=100)] = field(default_factory=list)
    boxes: Annotated[list[Box], Meta(max_length=100)] = field(default_factory=list)
    mask_type: Literal["highlighted", "binary", "greenscreen"] = "highlighted"
    annotation_type: Literal["mask", "contour", "box", "both"] = "mask"
    points_per_side: Annotated[int, Meta(ge=8, le=128)] = 32
    pred_iou_thresh: Share = 0.88
    stability_score_thresh: Share = 0.95
    use_m2m: bool = True
    multiview: bool = False
    # Video, and the annotated file.
    video_fps: Annotated[int, Meta(ge=1, le=60)] = 25
    output_frame_interval: Annotated[int, Meta(ge=1, le=10)] = 1
    output_format: Literal["webp", "png", "jpg", "jpeg", "mp4"] = "webp"
    output_quality: Annotated[int, Meta(ge=1, le=100)] = 80
