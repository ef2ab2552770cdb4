"""Reads a file's sound as an unbroken run of samples that keeps to the file's clock."""

import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from av.audio.frame import AudioFrame
from av.audio.resampler import AudioResampler
from numpy.typing import NDArray

from appliance.errors import InvalidRequest
from appliance.media.editing.clip import audio_stream
from appliance.media.input.containers import open_media
from appliance.media.input.tracks import Version, heard_tracks, mixed, versions

Samples = NDArray[np.float32]  # a row for each channel

_JITTER = 0.03  # seconds that timestamps may stray before silence is added or sound dropped
_MAX_VERSIONS = 32


@dataclass(frozen=True)
class Sound:
    path: Path
    start: float = 0
    end: float = math.inf
    origin: float | None = None  # the timestamp that counts as zero; by default, the first sample's


def sound_format(path: Path) -> tuple[int, int]:
    """The sample rate and the number of channels."""
    with open_media(path) as container:
        if stream := audio_stream(container):
            for frame in container.decode(stream):
                return frame.sample_rate, frame.layout.nb_channels
    raise InvalidRequest("The file holds no sound.")


def _resampled(path: Path, index: int, rate: int) -> Iterator[AudioFrame]:
    with open_media(path) as container:
        resampler, known = AudioResampler(), None
        stream = next(stream for stream in container.streams.audio if stream.index == index)
        for frame in container.decode(stream):
            # A broadcast can change its format midway.
            if (form := (frame.format.name, frame.layout.name, frame.sample_rate)) != known:
                yield from resampler.resample(None)
                # Mono is spread later, because FFmpeg would make it quieter.
                layout = "mono" if frame.layout.nb_channels == 1 else "stereo"
                resampler = AudioResampler("fltp", layout, rate, options={"rematrix_maxval": "1"})
                known = form
            yield from resampler.resample(frame)
        yield from resampler.resample(None)


def versions_in(sounds: Sequence[Sound]) -> list[Version]:
    """Those that a join of these has. A sound with only one is heard in all, so it adds none."""
    offered = []
    for path in dict.fromkeys(sound.path for sound in sounds):
        with open_media(path) as container:
            offered.append([*versions(container)])
    several = [version for each in offered if len(each) > 1 for version in each]
    if len(joined := [*dict.fromkeys(several)]) > _MAX_VERSIONS:
        raise InvalidRequest(
            f"The result would have {len(joined)} sound tracks; the limit is {_MAX_VERSIONS}."
        )
    if joined or not offered:
        return joined
    return offered[0] if offered[0] and all(each == offered[0] for each in offered) else [Version()]


def blocks_of(
    sound: Sound, rate: int, channels: int, version: Version | None = None
) -> Generator[Samples, None, None]:
    """From the sound's start to its end or the file's, with silence where the file has gaps."""
    with open_media(sound.path) as container:
        tracks = (version and versions(container).get(version)) or heard_tracks(container)
        starts = {each.index: float((each.start_time or 0) * (each.time_base or 0)) for each in tracks}
    if sound.origin is None and len(starts) > 1:
        sound = replace(sound, origin=min(starts.values()))
    yield from mixed([_track(sound, index, rate, channels) for index in starts])


def _track(sound: Sound, index: int, rate: int, channels: int) -> Generator[Samples, None, None]:
    done, origin = round(sound.start * rate), sound.origin
    stop = round(min(sound.end, 1e9) * rate)
    position: int | None = None
    for frame in _resampled(sound.path, index, rate):
        if (time := frame.time) is not None:
            origin = time if origin is None else origin
            stamped = round((time - origin) * rate)
            if position is None or abs(stamped - position) > _JITTER * rate:
                position = stamped
        position = position or 0
        while (gap := min(position - done, stop - done, rate)) > 0:
            yield np.zeros((channels, gap), np.float32)
            done += gap
        if done >= stop:
            return
        if position + frame.samples > done:
            block = np.nan_to_num(frame.to_ndarray()[:channels, done - position : stop - position])
            yield np.broadcast_to(block.clip(-1, 1), (channels, block.shape[1])).astype(np.float32)
            done += block.shape[1]
        position += frame.samples


class SoundReader:
    """Hands out as many stereo samples as are asked for: silence, once the sound is over."""

    def __init__(self, sound: Sound | None, rate: int, version: Version | None = None) -> None:
        self._blocks = blocks_of(sound, rate, 2, version) if sound else None
        self._left: Samples = np.zeros((2, 0), np.float32)

    def read(self, count: int) -> Samples:
        parts = [self._left]
        missing = count - self._left.shape[1]
        while missing > 0:
            block = next(self._blocks, None) if self._blocks else None
            parts.append(np.zeros((2, missing), np.float32) if block is None else block)
            missing -= parts[-1].shape[1]
        joined = np.concatenate(parts, axis=1)
        self._left = joined[:, count:]
        return joined[:, :count]

    def close(self) -> None:
        if self._blocks:
            self._blocks.close()


class VersionsReader:
    """The same for several versions at once, with two rows for each. With none, it gives stereo."""

    def __init__(self, sound: Sound | None, rate: int, wanted: Sequence[Version]) -> None:
        self._readers = [SoundReader(sound, rate, version) for version in wanted or [Version()]]

    def read(self, count: int) -> Samples:
        return np.concatenate([reader.read(count) for reader in self._readers])

    def close(self) -> None:
        for reader in self._readers:
            reader.close()
