"""The edits. Each lays out pieces for the timeline, which writes an H.264 and AAC MP4."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from appliance.errors import InvalidRequest
from appliance.media.editing.canvas import TRANSITIONS, Canvas
from appliance.media.editing.clip import SLACK, Clip, measure
from appliance.media.editing.graphics import overlays_on, subtitles_on
from appliance.media.editing.samples import Sound, sound_format
from appliance.media.editing.timeline import Piece, Transition, render

_THE_END = -1


def _part(clip: Clip, frames: int, start: float = 0, end: float = math.inf) -> Piece:
    sound = None if clip.sound_origin is None else Sound(clip.path, start, end, clip.sound_origin)
    return Piece(clip, frames, sound, start, end)


def _whole(canvas: Canvas, clip: Clip) -> Piece:
    return _part(clip, max(1, canvas.frames_in(clip.seconds)))


def _transition(canvas: Canvas, pieces: list[Piece], name: str, seconds: float) -> Transition:
    if name not in TRANSITIONS:
        raise InvalidRequest(f"The transition {name[:40]!r} is not one of {', '.join(TRANSITIONS)}.")
    if not 0.2 <= seconds <= 2:
        raise InvalidRequest(f"A transition lasts from 0.2 to 2 seconds, not {seconds:g}.")
    frames = max(1, canvas.frames_in(seconds))
    for number, piece in enumerate(pieces, 1):
        if piece.frames < frames * ((number > 1) + (number < len(pieces))):
            raise InvalidRequest(
                f"Clip {number} lasts {piece.clip.seconds:g} s, too short for transitions of {seconds:g} s."
            )
    return Transition(name, frames)


def stitch(
    clips: list[Path],
    target: Path,
    transition: str | None = None,
    transition_seconds: float = 0.5,
    audio: Path | None = None,
) -> None:
    """A transition overlaps two clips, so each shortens the result. `audio` replaces all their sound."""
    if not clips:
        raise InvalidRequest("Give at least one clip.")
    measured = [measure(path) for path in clips]
    canvas = Canvas(measured[0])
    pieces = [_whole(canvas, clip) for clip in measured]
    passage = _transition(canvas, pieces, transition, transition_seconds) if transition else None
    if audio:
        sound_format(audio)  # refuses a file without sound
        pieces = [replace(piece, sound=None) for piece in pieces]
    render(canvas, pieces, target, transition=passage, soundtrack=Sound(audio) if audio else None)


def _check_window(clip: Clip, start: float, end: float, what: str) -> None:
    if end < start:
        raise InvalidRequest(f"The window of the {what} ends at {end:g} s, before its start at {start:g} s.")
    if not 0 <= start <= end <= clip.seconds + SLACK:
        raise InvalidRequest(
            f"The window from {start:g} to {end:g} s is outside the {what}, which lasts {clip.seconds:g} s."
        )


def replace_segment(
    video: Path,
    replacement: Path,
    target: Path,
    start: float,
    end: float,
    replacement_start: float = 0,
    replacement_end: float | None = None,
    keep_original_audio: bool = False,
) -> None:
    """The replacement is cut to the window, or holds its last frame. -1 stands for the video's end.

    Where `end` equals `start` nothing is replaced: the replacement is inserted, and the video grows.
    """
    base, new = measure(video), measure(replacement)
    start, end = (base.seconds if time == _THE_END else time for time in (start, end))
    _check_window(base, start, end, "video")
    if replacement_end is None:
        replacement_end = max(new.seconds, replacement_start)
    _check_window(new, replacement_start, replacement_end, "replacement")
    available = min(replacement_end, new.seconds) - replacement_start
    if available <= 0:
        raise InvalidRequest(
            f"The window of the replacement is empty, at {replacement_start:g} s of {new.seconds:g} s."
        )
    canvas = Canvas(base)
    total = _whole(canvas, base).frames
    first, after = (min(canvas.frames_in(time), total) for time in (start, end))
    if first == after and start != end:
        raise InvalidRequest(f"The window from {start:g} to {end:g} s holds no frame of the video.")
    frames = after - first or max(1, canvas.frames_in(available))
    middle = _part(new, frames, replacement_start, replacement_end)
    leaves, resumes = float(first / canvas.rate), float(after / canvas.rate)
    if keep_original_audio:
        middle = replace(middle, sound=_part(base, frames, leaves, resumes).sound)
    render(canvas, [_part(base, first), middle, _part(base, total - after, resumes)], target)


def extend(video: Path, tail: Path, target: Path, keep_original_audio: bool = False) -> None:
    """With `keep_original_audio`, the tail is silent."""
    base = measure(video)
    canvas = Canvas(base)
    added = _whole(canvas, measure(tail))
    render(
        canvas, [_whole(canvas, base), replace(added, sound=None) if keep_original_audio else added], target
    )


def overlay(video: Path, target: Path, overlays: list[dict[str, Any]]) -> None:
    """Each overlay lies on top of those before it."""
    clip = measure(video)
    canvas = Canvas(clip)
    render(canvas, [_whole(canvas, clip)], target, decorate=overlays_on(canvas, clip.seconds, overlays))


def subtitle(
    video: Path, target: Path, cues: list[dict[str, Any]] | None, srt: str | None, style: dict[str, Any]
) -> None:
    clip = measure(video)
    canvas = Canvas(clip)
    decorate = subtitles_on(canvas, clip.seconds, cues, srt, style)
    render(canvas, [_whole(canvas, clip)], target, decorate=decorate)


def cut_video(source: Path, target: Path, start: float, seconds: float) -> None:
    """It is shorter than asked if the video ends."""
    clip = measure(source)
    _check_window(clip, start, max(start, min(start + seconds, clip.seconds)), "video")
    canvas = Canvas(clip)
    render(canvas, [_part(clip, max(1, canvas.frames_in(min(seconds, clip.seconds - start))), start)], target)
