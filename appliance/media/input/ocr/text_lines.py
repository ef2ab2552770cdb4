"""Finds the lines of text in a picture, at any angle."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

MAX_LINES = 1500
_MAX_PIXELS = 1100 * 1100  # that the detector sees. Its time and memory grow with them.
_MIN_SIDE = 320
_STRIDE = 32
_IS_TEXT, _IS_LINE = 0.3, 0.5  # the chance for a pixel, and on average for a patch
_GROWTH = 1.5  # the detector marks only the core of a line
_LONG = 2.5  # times its height, at which a patch shows which way it runs


@dataclass(frozen=True)
class Line:
    x: float  # its centre
    y: float
    length: float
    height: float
    angle: float  # clockwise, in degrees

    @property
    def is_long(self) -> bool:
        return self.length > _LONG * self.height

    def reversed(self) -> "Line":
        return replace(self, angle=(self.angle + 180) % 360)


def as_input(picture: Image.Image) -> NDArray[np.float32]:
    grey = np.asarray(picture, np.float32) / 127.5 - 1
    return np.repeat(grey[None, None], 3, axis=1).astype(np.float32, copy=False)


def find_lines(detector: Any, picture: Image.Image) -> list[Line]:
    """Which end of each is its start is not yet known."""
    scale = min(
        math.sqrt(_MAX_PIXELS / (picture.width * picture.height)), max(_MIN_SIDE / max(picture.size), 1)
    )
    width, height = (max(round(side * scale / _STRIDE), 1) * _STRIDE for side in picture.size)
    chances = detector.run(None, {"x": as_input(picture.resize((width, height), Image.Resampling.BILINEAR))})[
        0
    ][0, 0]
    unit = np.array([picture.width / width, picture.height / height])
    patches = [
        (pixels + 0.5) * unit
        for pixels in _patches(chances > _IS_TEXT)
        if len(pixels) > 8 and chances[pixels[:, 1], pixels[:, 0]].mean() > _IS_LINE
    ]
    cores = [_box(points, _direction(points), unit.max()) for points in patches]
    # A short word runs as most of the long lines do.
    long = [core for core in cores if core.length > 2 * _LONG * core.height]
    turns = sum(core.length**2 * np.exp(2j * math.radians(core.angle)) for core in long)
    usual = math.degrees(np.angle(turns)) / 2
    cores = [
        core
        if core.length > 2 * _LONG * core.height or _is_askew(core, usual)
        else _box(points, usual, unit.max())
        for core, points in zip(cores, patches, strict=True)
    ]
    return [_grown(core) for core in cores]


def _is_askew(core: Line, usual: float) -> bool:
    return core.length > 1.4 * _LONG * core.height and abs((core.angle - usual + 90) % 180 - 90) > 10


def _patches(mask: NDArray[np.bool_]) -> Iterator[NDArray[np.intp]]:
    """The x and y of the pixels of each connected patch, found by joining the runs of neighbouring rows."""
    rows, edges = np.nonzero(np.diff(np.pad(mask, ((0, 0), (1, 1))), axis=1))
    rows, starts, ends, pitch = rows[::2], edges[::2], edges[1::2], mask.shape[1] + 2
    firsts = np.searchsorted(rows * pitch + ends, (rows - 1) * pitch + starts)
    lasts = np.searchsorted(rows * pitch + starts, (rows - 1) * pitch + ends, "right")
    parents = [*range(len(rows))]

    def root(run: int) -> int:
        while parents[run] != run:
            parents[run] = parents[parents[run]]
            run = parents[run]
        return run

    for run, (first, last) in enumerate(zip(firsts.tolist(), lasts.tolist(), strict=True)):
        for above in range(first, last):
            parents[root(run)] = root(above)
    members = defaultdict(list)
    for run in range(len(rows)):
        members[root(run)].append(run)
    for runs in members.values():
        across = np.concatenate([np.arange(starts[run], ends[run]) for run in runs])
        yield np.stack([across, np.repeat(rows[runs], ends[runs] - starts[runs])], axis=1)


def _direction(points: NDArray[Any]) -> float:
    (xx, xy), (_, yy) = np.cov(points.T)
    return math.degrees(math.atan2(2 * xy, xx - yy)) / 2


def _box(points: NDArray[Any], angle: float, pixel: float) -> Line:
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    axes = np.array([[cos, sin], [-sin, cos]])
    turned = points @ axes.T
    low, high = turned.min(axis=0), turned.max(axis=0)
    (x, y), (length, height) = ((low + high) / 2 @ axes).tolist(), (high - low + pixel).tolist()
    return Line(x, y, length, height, angle)


def _grown(core: Line) -> Line:
    margin = _GROWTH * core.length * core.height / (core.length + core.height)
    return replace(core, length=core.length + margin, height=core.height + margin)
