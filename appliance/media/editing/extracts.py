"""Takes one frame, or a stretch of sound, out of a file."""

import math
import wave
from contextlib import closing
from pathlib import Path

from PIL import Image

from appliance.errors import InvalidRequest
from appliance.media.editing.clip import SLACK, frames_at, measure
from appliance.media.editing.samples import Sound, blocks_of, sound_format
from appliance.media.editing.timeline import check_length, whole_or_nothing
from appliance.media.input.containers import upright
from appliance.media.process_pool import report


def frame_at(video: Path, seconds: float | None, target: Path) -> None:
    """An upright PNG of what a player shows at that time; for None, of the last frame."""
    clip = measure(video)
    if seconds is not None and not 0 <= seconds <= clip.seconds + SLACK:
        raise InvalidRequest(f"There is no frame at {seconds:g} s: the video lasts {clip.seconds:g} s.")
    # Some formats round their timestamps to a millisecond.
    [frame] = frames_at(clip, [math.inf if seconds is None else seconds + 0.001])
    upright(frame).resize(clip.size, Image.Resampling.LANCZOS).save(target, "PNG")
    report(1)


def cut_audio(source: Path, target: Path, start: float, seconds: float | None) -> None:
    """A 16-bit WAV at the source's rate, in mono or stereo. It is shorter than asked if the sound ends."""
    if not 0 <= start < 1e9:
        raise InvalidRequest(f"A sound cannot start at {start:g} s.")
    if seconds is not None and not seconds > 0:
        raise InvalidRequest(f"A sound cannot last {seconds:g} s.")
    rate, channels = sound_format(source)
    channels = min(channels, 2)
    blocks = blocks_of(Sound(source, start, start + (seconds or math.inf)), rate, channels)
    with whole_or_nothing(target), closing(blocks), wave.open(str(target), "wb") as file:
        file.setparams((channels, 2, rate, 0, "NONE", ""))
        for block in blocks:
            file.writeframesraw((block.T * 32768).round().clip(max=32767).astype("int16").tobytes())
            check_length(file.tell() / rate)
        if not file.tell():
            raise InvalidRequest(f"The sound is over before {start:g} s.")
    report(1)
