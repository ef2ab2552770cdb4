"""Chooses and mixes sound tracks. A screen recorder keeps the game on one, and the microphone on another."""

from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing
from typing import NamedTuple

import numpy as np
from av.audio.stream import AudioStream
from av.container import InputContainer
from av.stream import Disposition
from numpy.typing import NDArray

MAX_TRACKS = 8
_ASIDES = Disposition.comment | Disposition.visual_impaired | Disposition.hearing_impaired

Blocks = Generator[NDArray[np.float32], None, None]  # time runs along the last axis


def _language(stream: AudioStream) -> str | None:
    return None if stream.language == "und" else stream.language


def heard_tracks(container: InputContainer) -> list[AudioStream]:
    """The main one, and those that play along with it. A dub or a commentary would only talk over it."""
    tracks = [stream for stream in container.streams.audio if stream.codec_context]
    tracks.sort(key=lambda stream: not stream.disposition & Disposition.default)
    along = [
        stream
        for stream in tracks[1:]
        if _language(stream) in (None, _language(tracks[0])) and not stream.disposition & _ASIDES
    ]
    return (tracks[:1] + along)[:MAX_TRACKS]


class Version(NamedTuple):
    """One of the soundtracks that a player offers. Clips are joined by matching these."""

    language: str | None = None
    role: int = 0  # FFmpeg's flags for a commentary and the like
    number: int = 0  # among those that are alike in both


def versions(container: InputContainer) -> dict[Version, list[AudioStream]]:
    """What is heard comes first. Each other track is a version of its own."""
    found: dict[Version, list[AudioStream]] = {}
    heard = heard_tracks(container)
    indexes = {stream.index for stream in heard}
    others = [[each] for each in container.streams.audio if each.codec_context and each.index not in indexes]
    for streams in filter(None, [heard, *others]):
        kind = _language(streams[0]), int(streams[0].disposition & _ASIDES)
        found[Version(*kind, sum(known[:2] == kind for known in found))] = streams
    return found


def mixed(tracks: Sequence[Blocks]) -> Blocks:
    """Their sum, for as long as any lasts."""
    if len(tracks) == 1:
        yield from tracks[0]
        return
    with ExitStack() as stack:
        playing = {stack.enter_context(closing(track)): np.zeros(0, np.float32) for track in tracks}
        while True:
            for track in [*playing]:
                while track in playing and not playing[track].size:
                    if (block := next(track, None)) is None:
                        del playing[track]
                    else:
                        playing[track] = block
            if not playing:
                return
            count = min(block.shape[-1] for block in playing.values())
            yield np.sum([block[..., :count] for block in playing.values()], axis=0).clip(-1, 1)
            playing = {track: block[..., count:] for track, block in playing.items()}
