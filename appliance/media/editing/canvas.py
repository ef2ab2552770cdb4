"""The output's picture: fits frames to it, and blends them. All stays in YUV, so colours do not drift."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from fractions import Fraction

import av
import numpy as np
from av.filter import Graph
from av.video.frame import VideoFrame
from av.video.reformatter import ColorRange, Colorspace, VideoReformatter
from numpy.typing import NDArray
from PIL import Image

from appliance.media.editing.clip import Clip
from appliance.media.input.hdr import is_hdr, tone_mapped

TRANSITIONS = ("fade", "dissolve", "wipeleft", "wiperight", "slideup", "slidedown")

_BLACK = (16, 128, 128)
_STEPS = (1, 2, 2)  # pixels to a sample, along a side of each plane
_RGB, _BT601 = 0, 6
# By a frame's tag. FFmpeg takes any other, and none, for BT.601.
_MATRICES = {1: Colorspace.ITU709, 4: Colorspace.FCC, 7: Colorspace.SMPTE240M, 9: Colorspace.BT2020}


def _even(length: float) -> int:
    return max(2, int(length) // 2 * 2)


def _planes(frame: VideoFrame) -> list[NDArray[np.uint8]]:
    """Views of the frame's own memory."""
    return [
        np.frombuffer(memoryview(plane), np.uint8).reshape(plane.height, -1)[:, : plane.width]
        for plane in frame.planes
    ]


class Canvas:
    """Has a clip's upright size (made even, as H.264 needs), its rate and its colours."""

    def __init__(self, clip: Clip) -> None:
        self.width, self.height = map(_even, clip.size)
        self.rate = clip.rate
        matrix, self.primaries, self.transfer = clip.colours
        self.matrix = _BT601 if matrix == _RGB else matrix
        self._reformatter = VideoReformatter()

    def frames_in(self, seconds: float) -> int:
        return round(seconds * self.rate)

    def convert(self, frame: VideoFrame, width: int, height: int, layout: str) -> VideoFrame:
        full = frame.color_range == ColorRange.JPEG or frame.format.is_rgb or frame.format.has_palette
        return self._reformatter.reformat(
            frame,
            width,
            height,
            layout,
            src_colorspace=_MATRICES.get(frame.colorspace, Colorspace.ITU601),
            dst_colorspace=_MATRICES.get(self.matrix, Colorspace.ITU601),
            src_color_range=ColorRange.JPEG if full else ColorRange.MPEG,
            dst_color_range=ColorRange.MPEG,
            interpolation="BICUBIC",
        )

    def fit(self, frame: VideoFrame, clip: Clip) -> VideoFrame:
        """A new frame: upright, as large as fits, and centred on black."""
        width, height = map(_even, clip.size)
        scale = min(self.width / width, self.height / height)
        width, height = _even(width * scale + 1), _even(height * scale + 1)
        left, top = (self.width - width) // 4 * 2, (self.height - height) // 4 * 2
        turns = round(frame.rotation / 90)
        stored = (height, width) if turns % 2 else (width, height)
        if is_hdr(frame):
            frame = VideoFrame.from_ndarray(np.asarray(tone_mapped(frame, *stored)), "rgb24")
        scaled = self.convert(frame, *stored, "yuv420p")
        fitted = VideoFrame(self.width, self.height, "yuv420p")
        for plane, source, black, step in zip(_planes(fitted), _planes(scaled), _BLACK, _STEPS, strict=True):
            plane[:] = black
            rows = slice(top // step, (top + height) // step)
            columns = slice(left // step, (left + width) // step)
            plane[rows, columns] = np.rot90(source, turns)
        return fitted

    def blend(
        self, transition: str, pairs: Iterable[tuple[VideoFrame, VideoFrame]], count: int
    ) -> Iterator[VideoFrame]:
        """One frame for each of the `count` pairs, passing from their first frames to their second."""
        graph = Graph()
        # Its clock ticks once a frame, in hundredths of a second, which keeps the duration exact.
        shape = f"video_size={self.width}x{self.height}:pix_fmt=yuv420p:pixel_aspect=1"
        inputs = [graph.add("buffer", f"{shape}:time_base=1/100:frame_rate=100") for _ in range(2)]
        xfade = graph.add("xfade", transition=transition, duration=f"{count * 10}ms", offset="0")
        for index, source in enumerate(inputs):
            source.link_to(xfade, 0, index)
        graph.link_nodes(xfade, graph.add("format", "yuv420p"), graph.add("buffersink")).configure()
        for index, pair in enumerate(pairs):
            for source, frame in zip(inputs, pair, strict=True):
                frame.pts, frame.time_base = index, Fraction(1, 100)
                source.push(frame)
            with suppress(av.BlockingIOError):
                while True:
                    yield graph.vpull()


class Stamp:
    """An RGBA picture of the canvas's size, made ready to be laid over many frames."""

    def __init__(self, canvas: Canvas, picture: Image.Image) -> None:
        left, top, right, bottom = picture.getbbox() or (0, 0, 2, 2)
        left, top = left // 2 * 2, top // 2 * 2
        picture = picture.crop((left, top, _even(right + 1), _even(bottom + 1)))
        rgb = VideoFrame.from_ndarray(np.asarray(picture.convert("RGB")), "rgb24")
        alpha = np.asarray(picture.getchannel("A"), np.float32) / 255
        self._layers = []
        for colour, step in zip(_planes(canvas.convert(rgb, *picture.size, "yuv444p")), _STEPS, strict=True):
            height, width = picture.height // step, picture.width // step
            area = np.s_[top // step : top // step + height, left // step : left // step + width]
            cover, paint = (
                full.reshape(height, step, width, step).mean(axis=(1, 3)) for full in (alpha, alpha * colour)
            )
            self._layers.append((area, 1 - cover, paint + 0.5))

    def press(self, frame: VideoFrame) -> None:
        for plane, (area, kept, paint) in zip(_planes(frame), self._layers, strict=True):
            plane[area] = plane[area] * kept + paint
