"""Prepares a clip for ComfyUI, whose loader holds every frame in memory and heeds neither rate nor rotation.

Only a child process imports this.
"""

from pathlib import Path

from av.video.frame import VideoFrame
from PIL import Image, ImageOps

from appliance.media.editing.clip import frames_at, measure
from appliance.media.editing.encoding import encode_video
from appliance.media.generation.backend import MediaParams
from appliance.media.generation.comfyui.inputs import frame_count
from appliance.media.input.containers import upright

WATCHED_SIDE = 640  # MMAudio looks at 384 pixels


def conform(source: Path, params: MediaParams, step: int, target: Path) -> int:
    """Write it upright, at the request's rate and size, and at most its length. Returns the frame count."""
    clip = measure(source)
    taken = max(round(min(params.seconds, clip.seconds) * params.fps), 1)
    # The middle of each tick. The last frame stays until the count is one that the model makes.
    times = [(min(tick, taken - 1) + 0.5) / params.fps for tick in range(frame_count(taken, step))]

    def fitted(frame: VideoFrame) -> Image.Image:
        picture = upright(frame)
        if params.task != "video_to_audio":
            return ImageOps.fit(picture, (params.width, params.height))
        picture.thumbnail((WATCHED_SIDE, WATCHED_SIDE))
        return picture

    encode_video(map(fitted, frames_at(clip, times)), params.fps, target)
    return len(times)
