"""Renders a row of pieces to one MP4, a frame and its share of the sound at a time."""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from fractions import Fraction
from itertools import islice, pairwise
from pathlib import Path
from typing import Any, cast

import av
import numpy as np
from av.audio.frame import AudioFrame
from av.container import OutputContainer
from av.stream import Disposition
from av.video.frame import VideoFrame
from av.video.reformatter import ColorRange

from appliance.errors import InvalidRequest
from appliance.media.editing.canvas import Canvas
from appliance.media.editing.clip import Clip, frames_at, subtitles_of
from appliance.media.editing.samples import Samples, Sound, VersionsReader, versions_in
from appliance.media.input.tracks import Version
from appliance.media.process_pool import report

MAX_SECONDS = 20 * 60
SAMPLE_RATE = 48000
_THREADS = 8  # fixed, because x264's output depends on their number

Decorate = Callable[[VideoFrame, float], None]  # draws on the frame that is shown at this time


@dataclass(frozen=True)
class Piece:
    """`frames` of the output, from a clip's `start`. At `end`, the picture stands still."""

    clip: Clip
    frames: int
    sound: Sound | None
    start: float = 0
    end: float = math.inf


@dataclass(frozen=True)
class Transition:
    name: str
    frames: int


def check_length(seconds: float) -> None:
    if round(seconds, 1) > MAX_SECONDS:
        raise InvalidRequest(
            f"The result would last {seconds:.1f} seconds; the limit is {MAX_SECONDS // 60} minutes."
        )


@contextmanager
def whole_or_nothing(target: Path) -> Iterator[None]:
    try:
        yield
    except BaseException:
        with suppress(OSError):  # it must not hide the cause; the job's folder is removed anyway
            target.unlink()
        raise


class _Encoder:
    def __init__(self, output: OutputContainer, canvas: Canvas, versions: Sequence[Version]) -> None:
        self._output, self._canvas = output, canvas
        options = {"crf": "18", "preset": "veryfast", "x264-params": "cpu-independent=1"}
        self._video = output.add_stream("libx264", canvas.rate, options)
        codec = self._video.codec_context
        codec.width, codec.height, codec.pix_fmt = canvas.width, canvas.height, "yuv420p"
        codec.thread_type, codec.thread_count = "FRAME", _THREADS
        codec.colorspace, codec.color_range = canvas.matrix, ColorRange.MPEG
        codec.color_primaries, codec.color_trc = canvas.primaries, canvas.transfer
        self._audio = [output.add_stream("aac", SAMPLE_RATE, layout="stereo") for _ in versions]
        for number, (stream, version) in enumerate(zip(self._audio, versions, strict=True)):
            stream.bit_rate = 192_000
            stream.metadata["language"] = version.language or "und"
            stream.disposition = Disposition(version.role | (0 if number else Disposition.default))
        self.frames = self._samples = 0

    @property
    def samples_due(self) -> int:
        """With the next frame. Counted from the start, so that rounding never adds up."""
        return round((self.frames + 1) * SAMPLE_RATE / self._canvas.rate) - self._samples

    def write(self, picture: VideoFrame, samples: Samples) -> None:
        picture.pts, picture.time_base = self.frames, 1 / self._canvas.rate
        self._output.mux(self._video.encode(picture))
        for number, stream in enumerate(self._audio):
            rows = np.ascontiguousarray(samples[2 * number : 2 * number + 2])
            sound = AudioFrame.from_ndarray(rows, "fltp", "stereo")
            sound.pts, sound.time_base = self._samples, Fraction(1, SAMPLE_RATE)
            sound.sample_rate = SAMPLE_RATE
            self._output.mux(stream.encode(sound))
        self.frames += 1
        self._samples += samples.shape[1]

    def finish(self) -> None:
        self._output.mux(self._video.encode())
        for stream in self._audio:
            self._output.mux(stream.encode())


def _subtitles(output: OutputContainer, rate: Fraction, pieces: Sequence[Piece], overlap: int) -> list[Any]:
    """Adds their tracks, and returns the cues. An MP4 shows one at a time, so each ends at the next."""
    tracks: dict[tuple[str, int], dict[int, tuple[int, bytes]]] = {}  # ends and texts by their starts, in ms
    frames = 0
    for piece in pieces:
        shift, last = frames / rate - piece.start, min(piece.end, piece.start + piece.frames / rate)
        for track, *times, text in subtitles_of(piece.clip):
            start, end = (round(1000 * (min(max(time, piece.start), last) + shift)) for time in times)
            if start < end:
                cues = tracks.setdefault(track, {})
                cues[start] = end, (cues[start][1] + b"\n" + text if start in cues else text)[:0xFFFF]
        frames += piece.frames - overlap
    packets = []
    for (language, _), cues in tracks.items():
        stream = cast(Any, output.add_stream("mov_text"))
        stream.metadata["language"], stream.codec_context.time_base = language, Fraction(1, 1000)
        stream.codec_context.subtitle_header = b"[Script Info]\n"  # the encoder's own style
        for start, following in pairwise([*sorted(cues), 1 << 31]):
            end, text = cues[start]
            packets.append(packet := av.Packet(len(text).to_bytes(2) + text))
            packet.stream, packet.time_base, packet.pts, packet.dts = stream, Fraction(1, 1000), start, start
            packet.duration = min(end, following) - start
    return packets


def _pictures(canvas: Canvas, piece: Piece) -> Generator[VideoFrame, None, None]:
    # Half a frame in, where rounded timestamps cannot pick the neighbour.
    half = 0.5 / max(canvas.rate, piece.clip.rate)
    last = max(piece.start, piece.end - half)
    times = (min(piece.start + index / canvas.rate + half, last) for index in range(piece.frames))
    with closing(frames_at(piece.clip, times)) as frames:
        for frame in frames:
            yield canvas.fit(frame, piece.clip)


def _moments(
    canvas: Canvas,
    pieces: Sequence[Piece],
    transition: Transition | None,
    versions: Sequence[Version],
    due: Callable[[], int],
) -> Generator[tuple[VideoFrame, Samples], None, None]:
    overlap = transition.frames if transition else 0
    playing: list[tuple[Generator[VideoFrame, None, None], VersionsReader]] = []

    def stop(count: int) -> None:
        for _ in range(count):
            for reader in playing.pop(0):
                reader.close()

    try:
        for number, piece in enumerate(pieces, 1):
            pictures, sound = _pictures(canvas, piece), VersionsReader(piece.sound, SAMPLE_RATE, versions)
            playing.append((pictures, sound))
            alone = piece.frames - (overlap if number < len(pieces) else 0)
            if transition and number > 1:
                alone -= overlap
                old_pictures, old_sound = playing[0]
                pairs = zip(old_pictures, islice(pictures, overlap), strict=True)
                for step, picture in enumerate(canvas.blend(transition.name, pairs, overlap)):
                    count = due()
                    share = np.linspace(step, step + 1, count, endpoint=False, dtype=np.float32) / overlap
                    mixed = old_sound.read(count) * (1 - share) + sound.read(count) * share
                    yield picture, mixed.astype(np.float32)
            stop(len(playing) - 1)
            for picture in islice(pictures, alone):
                yield picture, sound.read(due())
    finally:
        stop(len(playing))


def render(
    canvas: Canvas,
    pieces: Sequence[Piece],
    target: Path,
    *,
    transition: Transition | None = None,
    soundtrack: Sound | None = None,
    decorate: Decorate | None = None,
) -> None:
    """A transition overlaps each piece with the next. A soundtrack is heard instead of the pieces."""
    pieces = [piece for piece in pieces if piece.frames]
    overlap = transition.frames if transition else 0
    total = sum(piece.frames for piece in pieces) - overlap * (len(pieces) - 1)
    check_length(float(total / canvas.rate))
    versions = versions_in([soundtrack] if soundtrack else [piece.sound for piece in pieces if piece.sound])
    with whole_or_nothing(target), ExitStack() as stack:
        # By name, because faststart reopens the file; absolute, so that no name reads as a protocol.
        output = av.open(str(target.absolute()), "w", "mp4", container_options={"movflags": "+faststart"})
        stack.enter_context(output)
        encoder = _Encoder(output, canvas, versions)
        cues = _subtitles(output, canvas.rate, pieces, overlap)
        track = stack.enter_context(closing(VersionsReader(soundtrack, SAMPLE_RATE, versions)))
        moments = _moments(canvas, pieces, transition, versions, lambda: encoder.samples_due)
        for picture, samples in stack.enter_context(closing(moments)):
            if decorate:
                decorate(picture, float(encoder.frames / canvas.rate))
            encoder.write(picture, track.read(encoder.samples_due) if soundtrack else samples)
            if encoder.frames % math.ceil(total / 100) == 0:
                report(encoder.frames / total)
        encoder.finish()
        output.mux(cues)
    report(1)
