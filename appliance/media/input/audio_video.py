"""Decodes sound, and samples the frames of a video. This runs in a child process."""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import av
import numpy as np
from numpy.typing import NDArray

from appliance.errors import InvalidRequest
from appliance.media.input.containers import (
    duration_of,
    has_moving_picture,
    open_media,
    upright,
    video_stream,
)
from appliance.media.input.tracks import Blocks, heard_tracks, mixed

Samples = NDArray[np.float32]

MAX_SECONDS = 3 * 3600
MAX_FRAMES = 16
FRAME_SIDE = 512


def _require_length(seconds: float | None, longest: float) -> None:
    if seconds and seconds > longest + 1:
        raise InvalidRequest(f"The clip is longer than the limit of {longest / 60:.0f} minutes.")


def recording_kind(source: bytes | Path) -> Literal["image", "audio", "video"] | None:
    """A GIF of one frame is an image."""
    try:
        with open_media(source) as container:
            if container.format.name == "gif":
                frames = itertools.islice((packet for packet in container.demux() if packet.size), 2)
                return "video" if len([*frames]) > 1 else "image"
            if has_moving_picture(container):
                return "video"
        next(stream_sound(source, 8000, math.inf))  # FFmpeg guesses at formats without a signature
    except InvalidRequest:
        return None
    return "audio"


def unheard_tracks(source: bytes | Path) -> list[str]:
    """A warning, if there are any."""
    with open_media(source) as container:
        heard = {stream.index for stream in heard_tracks(container)}
        others = [
            f"{number} ({stream.language or 'no language'})"
            for number, stream in enumerate(container.streams.audio, 1)
            if stream.index not in heard and stream.codec_context
        ]
    return (
        [f"Sound tracks that are dubs or commentaries were left out: {', '.join(others)}."] if others else []
    )


def stream_sound(source: bytes | Path, rate: int, longest: float = MAX_SECONDS) -> Iterator[Samples]:
    """Mono, in short pieces."""
    with open_media(source) as container:
        starts = {s.index: float((s.start_time or 0) * (s.time_base or 0)) for s in heard_tracks(container)}
        if not starts:
            raise InvalidRequest("The file holds no sound.")
        _require_length(duration_of(container), longest)
    first, count = min(starts.values()), 0
    for piece in mixed([_track(source, i, rate, longest, start - first) for i, start in starts.items()]):
        count += len(piece)
        yield piece
    if not count:
        raise InvalidRequest("The file holds no sound that can be decoded.")


def _track(source: bytes | Path, index: int, rate: int, longest: float, delay: float) -> Blocks:
    _require_length(delay, longest)
    resampler, shape, count = av.AudioResampler("flt", "mono", rate), None, round(delay * rate)
    yield from (np.zeros(min(rate, count - done), np.float32) for done in range(0, count, rate))
    with open_media(source) as container:
        stream = next(stream for stream in container.streams.audio if stream.index == index)
        for packet in container.demux(stream):
            try:
                frames = packet.decode()
            except av.InvalidDataError:  # MP3s often have a bad frame, at a tag or a cut
                continue
            for frame in frames:
                if shape != (shape := (frame.sample_rate, frame.layout.name, frame.format.name)):
                    resampler = av.AudioResampler("flt", "mono", rate)  # joined files change in mid-stream
                _require_length(count / rate + frame.samples / frame.sample_rate, longest)  # a header can lie
                for piece in resampler.resample(frame):
                    count += piece.samples
                    yield np.nan_to_num(piece.to_ndarray()[0].astype(np.float32), posinf=1, neginf=-1)
        yield from (piece.to_ndarray()[0].astype(np.float32) for piece in resampler.resample(None))


def read_sound(source: bytes | Path, rate: int, longest: float) -> Samples:
    return np.concatenate(list(stream_sound(source, rate, longest)))


def sample_frames(source: bytes | Path) -> tuple[list[tuple[float, NDArray[np.uint8]]], bool]:
    """One a second, or as many as the limit spread evenly, each with its time; and whether there is sound."""
    with open_media(source) as container:
        stream = video_stream(container)
        unit, start = stream.time_base or 1, stream.start_time or 0
        seconds = float(stream.duration * unit) if stream.duration else duration_of(container)
        if not seconds:  # a browser's recording does not say
            seconds = float((max((p.pts or 0 for p in container.demux(stream)), default=0) - start) * unit)
        _require_length(seconds, MAX_SECONDS)
        count = min(max(round(seconds), 1), MAX_FRAMES)
        frames = {}
        for index in range(count):
            wanted = start + int((index + 0.5) * seconds / count / unit)
            container.seek(wanted, stream=stream)
            frame = None
            for frame in container.decode(stream):
                if frame.pts is None or frame.pts >= wanted:
                    break
            if frame:
                picture = upright(frame)
                picture.thumbnail((FRAME_SIDE, FRAME_SIDE))
                frames[float(((wanted if frame.pts is None else frame.pts) - start) * unit)] = np.asarray(
                    picture
                )
        if not frames:
            raise InvalidRequest("The video has no frames that can be decoded.")
        return sorted(frames.items(), key=lambda timed: timed[0]), bool(container.streams.audio)
