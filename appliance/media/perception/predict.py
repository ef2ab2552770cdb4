"""Runs a detector or a segmenter over an image or a video. This blocks, so it belongs in a process pool."""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Protocol, TypeVar

import msgspec
from av.container import InputContainer
from PIL import Image

from appliance.errors import InvalidRequest
from appliance.media.editing.encoding import encode_video
from appliance.media.input.containers import duration_of, open_media, upright, video_stream
from appliance.media.input.pictures import open_picture
from appliance.media.perception.relevance import refuse_idle_parameters
from appliance.media.perception.request import PredictionInput
from appliance.media.perception.segmenter import Segmenter
from appliance.media.perception.yolo import Detector
from appliance.media.process_pool import Progress, report
from appliance.models.entry import ModelEntry

T = TypeVar("T")
Outcome = tuple[dict[str, Any], Path | None]

MAX_FRAMES = 3000  # that are processed; skipped ones do not count
MAX_JSON_MB = 32
_MAX_SIDES = {"webp": 16383, "jpg": 65500, "jpeg": 65500}


class Finder(Protocol[T]):
    def find(self, picture: Image.Image, progress: Progress) -> T: ...
    def describe(self, picture: Image.Image, found: T) -> dict[str, Any]: ...
    def draw(self, picture: Image.Image, found: T) -> Image.Image: ...


def predict(entry: ModelEntry, asked: PredictionInput, source: Path, is_video: bool, folder: Path) -> Outcome:
    """What was found; or, where JSON is not wanted, only the size and an annotated file in `folder`."""
    if entry.config.backend not in ("yolo", "sam2"):
        raise InvalidRequest(f"The model {entry.id} neither detects nor segments objects.", param="model")
    detects = entry.config.backend == "yolo"
    draws = not (detects if asked.return_json is None else asked.return_json)
    refuse_idle_parameters(asked, detects=detects, is_video=is_video, draws=draws)
    finder: Finder[Any] = Detector(entry, asked) if detects else Segmenter(entry, asked)
    if is_video:
        with open_media(source) as container:
            outcome = _on_video(finder, asked, container, folder / "prediction.mp4" if draws else None)
    else:
        target = folder / f"prediction.{asked.output_format}" if draws else None
        outcome = _on_image(finder, asked, open_picture(source), target)
    report(1)
    return outcome


def _on_image(
    finder: Finder[T], asked: PredictionInput, picture: Image.Image, target: Path | None
) -> Outcome:
    if target and max(picture.size) > _MAX_SIDES.get(asked.output_format, math.inf):
        raise InvalidRequest(
            f"The image is too long for {asked.output_format}: ask for png.", param="input.output_format"
        )
    found = finder.find(picture, report)
    size = {"width": picture.width, "height": picture.height}
    if not target:
        return size | finder.describe(picture, found), None
    annotated = finder.draw(picture, found)
    annotated.info.clear()  # the upload's colour profile may be for grey or CMYK
    annotated.save(target, quality=asked.output_quality)
    return size, target


def _on_video(
    finder: Finder[T], asked: PredictionInput, container: InputContainer, target: Path | None
) -> Outcome:
    stream, interval = video_stream(container), asked.output_frame_interval
    rate = float(stream.average_rate or stream.guessed_rate or 25)
    too_long = InvalidRequest(
        f"The video has over {MAX_FRAMES} frames to process. Shorten it, or raise output_frame_interval.",
        param="input.video",
    )
    if stream.frames > MAX_FRAMES * interval:
        raise too_long
    # Not every format counts its frames, and a guess will do for progress.
    expected = math.ceil((stream.frames or (duration_of(container) or 0) * rate) / interval) or MAX_FRAMES
    result: dict[str, Any] = {}

    def examined() -> Iterator[tuple[dict[str, float], Image.Image, T]]:
        size, start = None, 0.0
        for done, frame in enumerate(itertools.islice(container.decode(stream), 0, None, interval)):
            if done == MAX_FRAMES:
                raise too_long
            picture = upright(frame)
            if size is None:
                size, start = picture.size, frame.time or 0.0
            elif picture.size != size:  # a recorded call changes size as it goes
                picture = picture.resize(size)
            result.update(width=size[0], height=size[1], frame_count=done + 1)
            seconds = done * interval / rate if frame.pts is None else frame.time - start
            found = finder.find(picture, _share_of_progress(done, expected))
            yield {"frame": done * interval, "time": round(seconds, 3)}, picture, found
        if size is None:
            raise InvalidRequest("The video has no frames.", param="input.video")

    if target:
        encode_video(
            (finder.draw(picture, found) for _, picture, found in examined()), asked.video_fps, target
        )
        return result, target
    frames, json_bytes = [], 0
    for place, picture, found in examined():
        frames.append(place | finder.describe(picture, found))
        json_bytes += len(msgspec.json.encode(frames[-1]))
        if json_bytes > MAX_JSON_MB << 20:
            raise InvalidRequest(
                f"The result is over {MAX_JSON_MB} MB of JSON. Shorten the video, raise "
                "output_frame_interval, or set return_json to false.",
                param="input.video",
            )
    return result | {"frames": frames}, None


def _share_of_progress(done: int, expected: int) -> Progress:
    return lambda share: report((done + share) / expected)
