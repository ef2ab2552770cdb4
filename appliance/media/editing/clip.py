"""Measures a clip, and finds the frame that a player shows at a given time."""

import math
from bisect import insort
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import cast

from av import InvalidDataError
from av.audio.stream import AudioStream
from av.container import InputContainer
from av.stream import Stream
from av.subtitles.subtitle import AssSubtitle
from av.video.frame import VideoFrame
from av.video.stream import VideoStream

from appliance.errors import InvalidRequest
from appliance.media.input.containers import MAX_FRAME_PIXELS, open_media, video_stream
from appliance.media.input.hdr import is_hdr
from appliance.media.input.tracks import heard_tracks

SLACK = 0.25  # seconds by which an encoder's padding may make the sound differ from the picture
_MAX_FPS = 240
MAX_SUBTITLE_TRACKS = 64
_BT709 = (1, 1, 1)
_REORDERED = 16  # the most frames that H.264 stores out of turn


@dataclass
class Span:
    """What a stream's packets cover, in the file's own seconds."""

    start: float = math.inf
    end: float = -math.inf
    packets: int = 0


@dataclass(frozen=True)
class Clip:
    path: Path
    size: tuple[int, int]  # upright, in square pixels
    rate: Fraction
    origin: float  # the timestamp at which it starts
    seconds: float
    sound_origin: float | None  # the same on the sound's clock, if it has sound
    colours: tuple[int, int, int]  # FFmpeg's numbers for the matrix, the primaries and the transfer curve


def audio_stream(container: InputContainer) -> AudioStream | None:
    return next(iter(heard_tracks(container)), None)


def first_frame(container: InputContainer) -> VideoFrame:
    """Only a decoded frame tells the rotation."""
    for frame in container.decode(video_stream(container)):
        return frame
    raise InvalidRequest("The video has no frames.")


def shown_size(stream: VideoStream, frame: VideoFrame) -> tuple[int, int]:
    width = max(1, round(frame.width * (stream.sample_aspect_ratio or 1)))
    if width * frame.height > MAX_FRAME_PIXELS:
        raise InvalidRequest(f"The video is shown at {width}x{frame.height}, which is beyond 8K.")
    return (frame.height, width) if round(frame.rotation / 90) % 2 else (width, frame.height)


def steady_rate(stream: VideoStream, average: float) -> Fraction:
    """The stated rate, unless it is only the tick of a variable-rate clip's clock."""
    stated = stream.guessed_rate
    if stated and 0.9 * average <= stated <= min(max(60, 1.1 * average), _MAX_FPS):
        return Fraction(stated).limit_denominator(1001)
    return Fraction(min(max(round(average), 1), _MAX_FPS))


def span_of(container: InputContainer, stream: Stream) -> Span:
    """Reads the rest of the file without decoding it: headers often have no length, or a wrong one."""
    span = Span()
    rate = stream.guessed_rate if isinstance(stream, VideoStream) else None
    for packet in container.demux(stream):
        stamp = packet.dts if packet.pts is None else packet.pts
        if stamp is None or packet.is_discard or not packet.time_base:
            continue
        start = float(stamp * packet.time_base)
        length = float(packet.duration * packet.time_base) if packet.duration else 1 / rate if rate else 0
        span.start, span.end = min(span.start, start), max(span.end, start + length)
        span.packets += 1
    return span


def measure(path: Path) -> Clip:
    with open_media(path) as container:
        audio = audio_stream(container)
        sound = span_of(container, audio) if audio else Span()
    with open_media(path) as container:
        picture = span_of(container, video_stream(container))
    with open_media(path) as container:
        stream, frame = video_stream(container), first_frame(container)
        if picture.end <= picture.start:
            raise InvalidRequest("The video has no length.")
        # Sound that really goes beyond the picture is kept, under a still frame.
        origin = sound.start if sound.start < picture.start - SLACK else picture.start
        end = sound.end if sound.end > picture.end + SLACK else picture.end
        # AVI's streams start together, although FFmpeg stamps its reordered frames late.
        sound_origin = sound.start if container.format.name == "avi" else origin
        return Clip(
            path,
            shown_size(stream, frame),
            steady_rate(stream, picture.packets / (picture.end - picture.start)),
            origin,
            end - origin,
            sound_origin if sound.packets else None,
            _BT709 if is_hdr(frame) else (frame.colorspace, frame.color_primaries, frame.color_trc),
        )


def _decoded(clip: Clip, near: float) -> Generator[tuple[float, VideoFrame], None, None]:
    with open_media(clip.path) as container:
        stream = video_stream(container)
        stream.thread_type = "AUTO"
        if near > 0 and stream.time_base:
            try:
                container.seek(int((clip.origin + near) / stream.time_base), stream=stream)
            except OSError:  # it has no index
                return
        # AVI stamps frames in the order that they are stored, not shown, so its times need sorting.
        held = _REORDERED if container.format.name == "avi" else 0
        times: list[float] = []
        frames: deque[VideoFrame] = deque()
        time = -1 / float(clip.rate)
        for frame in container.decode(stream):
            time = time + 1 / clip.rate if frame.pts is None else frame.time - clip.origin
            insort(times, time)
            frames.append(frame)
            if len(frames) > held:
                yield times.pop(0), frames.popleft()
        yield from zip(times, frames, strict=True)


def _decoded_from(clip: Clip, start: float) -> Generator[tuple[float, VideoFrame], None, None]:
    """Begins at or before `start`. In some formats a seek lands too late, so an earlier one follows."""
    for near in (start, start - 15, 0):
        with closing(_decoded(clip, near)) as frames:
            first = next(frames, None)
            if first and (near <= 0 or (first[0] <= start and first[1].key_frame)):
                yield first
                yield from frames
                return
    raise InvalidRequest("The video has no frames.")


def frames_at(clip: Clip, times: Iterable[float]) -> Generator[VideoFrame, None, None]:
    """One frame for each of the rising times. The first and last frames stand for what lies beyond them."""
    times = iter(times)
    if (time := next(times, None)) is None:
        return
    with closing(_decoded_from(clip, min(time, clip.seconds) if time > 1 else 0)) as frames:
        _, shown = next(frames)
        for starts, coming in frames:
            while time < starts:
                yield shown
                if (time := next(times, None)) is None:
                    return
            shown = coming
    yield shown
    for _ in times:
        yield shown


def subtitles_of(clip: Clip) -> Iterator[tuple[tuple[str, int], float, float, bytes]]:
    """Each cue that is text: its track, as a language and a number within that, and its start and end."""
    with open_media(clip.path) as container:
        streams = [each for each in container.streams.subtitles if is_text(each)][:MAX_SUBTITLE_TRACKS]
        said = [stream.language or "und" for stream in streams]
        tracks = {each.index: (said[at], said[:at].count(said[at])) for at, each in enumerate(streams)}
        for packet in container.demux(streams) if streams else ():
            if packet.size and packet.pts is not None and packet.duration:
                start, length = (float(time * packet.time_base) for time in (packet.pts, packet.duration))
                with suppress(InvalidDataError):  # as a player does
                    if text := b"\n".join(cast(AssSubtitle, line).dialogue for line in packet.decode()):
                        yield (
                            tracks[packet.stream.index],
                            start - clip.origin,
                            start - clip.origin + length,
                            text,
                        )


def is_text(subtitles: Stream) -> bool:
    """Discs and broadcasts have them as pictures, which an MP4 cannot hold."""
    return bool(subtitles.codec_context and subtitles.codec_context.codec.text_sub)
