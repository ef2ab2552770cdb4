"""Makes small clips and sounds, and decodes them again."""

from dataclasses import dataclass
from fractions import Fraction

import av
import numpy as np

RED, GREEN, BLUE, BLACK, WHITE = (255, 0, 0), (0, 255, 0), (0, 0, 255), (0, 0, 0), (255, 255, 255)


def counting(index):
    """A colour that tells the frame's number, up to 63. `Decoded.numbers` reads it back."""
    return 16 + 32 * (index % 8), 16 + 32 * (index // 8 % 8), 128


def _write_sound(output, stream, tone, start, end):
    rate = stream.sample_rate
    times = np.arange(round(start * rate), round(end * rate)) / rate
    wave = 0.5 * np.sin(2 * np.pi * (tone(times) if callable(tone) else tone) * times)
    rows = np.tile(wave.astype(np.float32), (stream.layout.nb_channels, 1))
    frame = av.AudioFrame.from_ndarray(rows, "fltp", stream.layout.name)
    frame.sample_rate, frame.pts, frame.time_base = rate, round(start * rate), Fraction(1, rate)
    output.mux(stream.encode(frame))


def make_sound(path, seconds=1, tone=440, *, sample_rate=44100, layout="mono", codec="pcm_s16le"):
    """`tone` is in hertz, or a function from an array of times to hertz."""
    with av.open(str(path), "w") as output:
        stream = output.add_stream(codec, sample_rate, layout=layout)
        _write_sound(output, stream, tone, 0, seconds)
        output.mux(stream.encode())
    return path


def make_clip(
    path, seconds=1, colour=counting, tone=None, *, size=(64, 48), fps=10, times=None, rotation=0,
    pixel_aspect=None, codec="libx264", pixels=None, tags=None, sample_rate=44100, layout="mono",
    audio_codec="aac", heard=None, options=None,
):  # fmt: skip
    """The path's suffix picks the container.

    `colour` is RGB, or a function from a frame's number to RGB or an array. `times` gives each frame's start
    for a variable rate, `heard` the (start, end) stretches that have sound, and `tags` a colour matrix and
    range, such as ("ITU709", "JPEG").
    """
    width, height = size
    tick = Fraction(1, 1000) if times else 1 / Fraction(fps)
    with av.open(str(path), "w", container_options=options or {}) as output:
        video = output.add_stream(codec, Fraction(fps), width=width, height=height, time_base=tick)
        video.pix_fmt = pixels or ("yuv444p" if width % 2 or height % 2 else "yuv420p")
        if codec == "libx264":
            video.options = {"crf": "10", "preset": "veryfast", "g": "12"}
        if rotation:
            video.set_display_rotation(rotation)
        if pixel_aspect:
            video.codec_context.sample_aspect_ratio = pixel_aspect
        audio = output.add_stream(audio_codec, sample_rate, layout=layout) if tone else None
        stamps = [round(time / tick) for time in times] if times else range(round(seconds * fps))
        for index, stamp in enumerate(stamps):
            picture = np.empty((height, width, 3), np.uint8)
            picture[:] = colour(index) if callable(colour) else colour
            frame = av.VideoFrame.from_ndarray(picture, "rgb24")
            if tags:
                frame = frame.reformat(format=video.pix_fmt, dst_colorspace=tags[0], dst_color_range=tags[1])
                if not index:
                    video.colorspace, video.color_range = frame.colorspace, frame.color_range
            frame.pts, frame.time_base = stamp, tick
            output.mux(video.encode(frame))
        output.mux(video.encode())
        if audio:
            for start, end in heard or [(0, seconds)]:
                _write_sound(output, audio, tone, start, end)
            output.mux(audio.encode())
    return path


@dataclass
class Decoded:
    frames: list  # RGB arrays, as they are stored
    fps: Fraction | None
    seconds: float
    samples: np.ndarray | None  # of the first channel
    sample_rate: int | None
    codecs: list

    @property
    def size(self):
        return self.frames[0].shape[1::-1]

    def colour(self, index, x=0.5, y=0.5):
        """At a share of the frame's width and height."""
        width, height = self.size
        return tuple(map(int, self.frames[index][int(y * height), int(x * width)]))

    @property
    def numbers(self):
        colours = map(self.colour, range(len(self.frames)))
        return [red // 32 + green // 32 * 8 for red, green, _ in colours]

    def _between(self, start, end):
        return self.samples[round(start * self.sample_rate) : round(end * self.sample_rate)]

    def level(self, start, end, tone):
        """The amplitude of one tone."""
        part = self._between(start, end)
        phase = 2 * np.pi * tone * np.arange(len(part)) / self.sample_rate
        return 2 * np.hypot(np.mean(part * np.cos(phase)), np.mean(part * np.sin(phase)))  # Wine has no cexp

    def tone(self, start, end):
        """The strongest, to the nearest 10 Hz, or 0 for silence."""
        part = self._between(start, end)
        if np.abs(part).max() < 0.02:
            return 0
        return round(int(np.abs(np.fft.rfft(part * np.hanning(len(part)), self.sample_rate)).argmax()), -1)


def decode(path):
    """A whole clip or sound, in memory."""
    frames, blocks = [], []
    with av.open(str(path)) as container:
        video, audio = (next(iter(kind), None) for kind in (container.streams.video, container.streams.audio))
        resampler = av.AudioResampler("fltp")
        for frame in container.decode(*filter(None, (video, audio))):
            if isinstance(frame, av.VideoFrame):
                frames.append(frame.to_ndarray(format="rgb24"))
            else:
                blocks += [block.to_ndarray()[0] for block in resampler.resample(frame)]
        return Decoded(
            frames,
            video and video.average_rate,
            container.duration / av.time_base,
            np.concatenate(blocks) if audio else None,
            audio and audio.sample_rate,
            [stream.codec_context.codec.canonical_name for stream in container.streams],
        )


def near(colour, expected, tolerance=12):
    return all(abs(int(have) - want) <= tolerance for have, want in zip(colour, expected, strict=True))
