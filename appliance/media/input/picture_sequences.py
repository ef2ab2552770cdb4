"""Reads a picture file that may hold several: the pages of a fax, or the frames of an animation."""

import bisect
import itertools

import numpy as np
from PIL import Image, ImageSequence

from appliance.media.input.audio_video import FRAME_SIDE, MAX_FRAMES
from appliance.media.input.contents import MAX_PAGES, Contents, Picture, Role, require_pages
from appliance.media.input.pictures import decoded, picture_file

_MIN_FRAMES = 4  # most animations are over within a second or two
_SUBFILE_TYPE, _IS_PREVIEW = 254, 1


def read_pictures(data: bytes, side: int, most: int, grey: bool = False) -> Contents:
    with picture_file(data) as file:
        if file.format == "TIFF":
            frames = itertools.islice(ImageSequence.Iterator(file), MAX_PAGES + 1)
            pages = [each.tell() for each in frames if not each.getexif().get(_SUBFILE_TYPE, 0) & _IS_PREVIEW]
        elif file.format == "HEIF":
            pages = [*range(getattr(file, "n_frames", 1))]
        elif file.format != "MPO" and getattr(file, "is_animated", False):
            return _animation(file, min(side, FRAME_SIDE))
        else:
            pages = []
        require_pages(len(pages))
        contents = Contents([], has_text=False)
        for number, index in enumerate(pages or [0], 1):
            file.seek(index)
            picture = Picture(Role.PAGE, number)
            if number <= most:
                picture.pixels = np.asarray(decoded(file, side).convert("L" if grey else "RGB"))
            contents.parts += [f"\n[Page {number}]\n", picture] if pages[1:] else [picture]
        return contents


def _animation(file: Image.Image, side: int) -> Contents:
    ends = [0.0]
    for frame in ImageSequence.Iterator(file):
        if file.format != "GIF":  # the others tell a frame's length only once it is decoded
            frame.load()
        milliseconds = frame.info.get("duration") or 0
        ends.append(ends[-1] + (milliseconds if milliseconds > 10 else 100) / 1000)  # as browsers play it
    count = min(max(round(ends[-1]), _MIN_FRAMES), MAX_FRAMES)
    spread = {bisect.bisect(ends, (index + 0.5) * ends[-1] / count) - 1 for index in range(count)}
    contents = Contents(["[Frames of an animation]"], has_text=False)
    for number, index in enumerate(range(len(ends) - 1) if len(ends) <= count + 1 else sorted(spread), 1):
        file.seek(index)
        pixels = np.asarray(decoded(file, side))
        contents.parts += [f"\n[{ends[index]:.1f} s] ", Picture(Role.FRAME, number, pixels)]
    return contents
