"""Refuses a parameter that would have no effect. One at its default passes, since clients send those."""

from appliance.errors import InvalidRequest
from appliance.media.perception.request import PredictionInput

DEFAULTS = PredictionInput()
_AUTOMATIC = ("points_per_side", "pred_iou_thresh", "stability_score_thresh", "use_m2m")
_STYLE = ("mask_type", "annotation_type")
_PICTURE_FILE = ("output_format", "output_quality")


def refuse_idle_parameters(asked: PredictionInput, *, detects: bool, is_video: bool, draws: bool) -> None:
    is_mp4 = asked.output_format == "mp4"
    rules: list[tuple[bool, tuple[str, ...], str]] = [
        (True, ("multiview",), "is not supported: each image or video is segmented on its own"),
        (detects, ("points", "boxes", *_STYLE, *_AUTOMATIC), "is for segmentation, and this model detects"),
        (not detects, ("conf", "iou", "imgsz"), "is for detection, and this model segments"),
        (bool(asked.points or asked.boxes), _AUTOMATIC, "is for automatic masks, without points or boxes"),
        (not is_video, ("video_fps", "output_frame_interval"), "is for video, and this is an image"),
        (not draws, (*_STYLE, *_PICTURE_FILE, "video_fps"), "has no effect unless return_json is false"),
        (asked.mask_type != "highlighted", ("annotation_type",), "needs the mask_type highlighted"),
        (is_video and not is_mp4, ("output_format",), "must be mp4 for a video"),
        (not is_video and is_mp4, ("output_format",), "must be webp, png or jpg for an image"),
        (is_video or asked.output_format == "png", ("output_quality",), "is only for WebP and JPEG images"),
    ]
    for holds, names, reason in rules:
        for name in names:
            if holds and getattr(asked, name) != getattr(DEFAULTS, name):
                raise InvalidRequest(f"input.{name} {reason}.", param=f"input.{name}")
