"""Prepares a clip for ComfyUI, whose loader holds every frame in memory and heeds neither rate nor rotation.

Only a child process imports this.
"""

from collections.abc import Iterator
from pathlib import Path

from av.video.frame import VideoFrame
from PIL import Image, ImageOps

from appliance.media.editing.encoding import encode_video
from appliance.media.generation.backend import MediaParams
from appliance.media.generation.comfyui.inputs import frame_count
from appliance.media.input.containers import open_media, upright, video_stream

WATCHED_SIDE = 640  # MMAudio looks at 384 pixels


def conform(source: Path, params: MediaParams, step: int, target: Path) -> int:
    """Write it upright, at the request's rate and size, and at most its length. Returns the frame count."""
    count = 0

    def pictures() -> Iterator[Image.Image]:
        nonlocal count
        for frame in _at_rate(source, params.fps, max(round(params.seconds * params.fps), 1)):
            picture = upright(frame)
            if params.task == "video_to_audio":
                picture.thumbnail((WATCHED_SIDE, WATCHED_SIDE))
            else:
                picture = ImageOps.fit(picture, (params.width, params.height))
            count += 1
            yield picture
        while count and count < frame_count(count, step):
            count += 1
            yield picture

    encode_video(pictures(), params.fps, target)
    return count


def _at_rate(source: Path, fps: int, most: int) -> Iterator[VideoFrame]:
    """The frame that is on show in the middle of each tick."""
    with open_media(source) as container:
        stream = video_stream(container)
        usual = 1 / float(stream.average_rate or fps)
        shown, start, end, ticks = None, 0.0, 0.0, 0
        for frame in container.decode(stream):
            time = start + end if frame.pts is None else frame.time
            if shown is None:
                start = time
            while shown is not None and ticks < min(round((time - start) * fps), most):
                ticks += 1
                yield shown
            if ticks == most:
                return
            shown, end = frame, time - start + usual
        if shown is not None:
            yield from [shown] * (min(max(round(end * fps), 1), most) - ticks)
