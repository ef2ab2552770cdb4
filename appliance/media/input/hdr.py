"""Tone-maps HDR video, which phones record by default, to the ordinary range and colours of BT.709."""

import functools

import numpy as np
from av.video.frame import VideoFrame
from av.video.reformatter import ColorRange, Colorspace
from numpy.typing import NDArray
from PIL import Image, ImageFilter

_PQ, _HLG = 16, 18  # FFmpeg's numbers for the transfer curves of BT.2100
_WHITE_NITS = 203  # of paper in the scene, by BT.2408
_KNEE = 0.6  # of white: what is darker keeps its light, and the rest is pressed into the range above
_LUMINANCE = np.array([0.2627, 0.6780, 0.0593])
_TO_BT709 = np.array([[1.6605, -0.5876, -0.0728], [-0.1246, 1.1329, -0.0083], [-0.0182, -0.1006, 1.1187]])
_STEPS = 65


def is_hdr(frame: VideoFrame) -> bool:
    return frame.color_trc in (_PQ, _HLG)


def _nits(signal: NDArray[np.float64], curve: int) -> NDArray[np.float64]:
    if curve == _PQ:
        root = signal ** (1 / 78.84375)
        return 10000 * (np.maximum(root - 0.8359375, 0) / (18.8515625 - 18.6875 * root)) ** (16384 / 2610)
    bright = (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12
    scene = np.where(signal <= 0.5, signal**2 / 3, bright)
    return np.asarray(1000 * scene * (scene @ _LUMINANCE)[..., None] ** 0.2)


@functools.cache
def _table(curve: int) -> ImageFilter.Color3DLUT:
    """FFmpeg's own takes seconds to set up, and turns white grey."""
    signal = np.moveaxis(np.indices((_STEPS,) * 3)[::-1], 0, -1) / (_STEPS - 1)
    light = np.maximum(_nits(signal, curve) / _WHITE_NITS @ _TO_BT709.T, 0)
    peak = np.maximum(light.max(axis=-1, keepdims=True), _KNEE)  # all three are scaled alike, to keep the hue
    over = (peak - _KNEE) / (1 - _KNEE)
    light *= (_KNEE + (1 - _KNEE) * over / (1 + over)) / peak
    return ImageFilter.Color3DLUT(_STEPS, (light ** (1 / 2.4)).astype(np.float32))


def tone_mapped(frame: VideoFrame, width: int | None = None, height: int | None = None) -> Image.Image:
    signal = frame.reformat(
        width,
        height,
        "rgb48le",  # straight to 8 bits, FFmpeg rounds down by several steps
        src_colorspace=Colorspace.BT2020,
        src_color_range=ColorRange.JPEG if frame.color_range == ColorRange.JPEG else ColorRange.MPEG,
        dst_color_range=ColorRange.JPEG,
        interpolation="BICUBIC",
    )
    return Image.fromarray((np.asarray(signal.to_ndarray(), np.uint16) >> 8).astype(np.uint8)).filter(
        _table(frame.color_trc)
    )
