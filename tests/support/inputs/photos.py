"""Pictures and clips as phones and recorders save them. FFmpeg writes them, so that Pillow only reads."""

import io
import struct
from fractions import Fraction

import av
import numpy as np

RED, BLUE = (200, 30, 30), (30, 30, 200)
_X265 = {"x265-params": "log-level=none:pools=none:frame-threads=1:bframes=0"}


def halves(width=128, height=64):
    """Red on the left, and blue on the right."""
    pixels = np.empty((height, width, 3), np.uint8)
    pixels[:, : width // 2], pixels[:, width // 2 :] = RED, BLUE
    return pixels


def _encoded(frames, container, codec, layout, rate=1, options=None):
    with av.open(buffer := io.BytesIO(), "w", format=container) as output:
        stream = output.add_stream(codec, rate, options, pix_fmt=layout)
        stream.height, stream.width = frames[0].shape[:2]
        for pixels in frames:
            output.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")))
        output.mux(stream.encode())
    return buffer.getvalue()


def avif(pixels):
    return _encoded([pixels], "avif", "libsvtav1", "yuv420p")


def tiff(pixels, layout="rgb24"):
    return _encoded([pixels], "image2pipe", "tiff", layout)


def jpeg(pixels):
    return _encoded([pixels], "image2pipe", "mjpeg", "yuvj420p", options={"qmax": "2"})


def animation(colours, kind="gif", rate=2):
    frames = [np.full((64, 64, 3), colour, np.uint8) for colour in colours]
    return _encoded(frames, kind, kind, "rgb8" if kind == "gif" else "rgb24", rate)


def heic(pixels, turns=0):
    """x265's picture in the boxes of ISO 23008-12, to be shown `turns` quarters anticlockwise."""

    def box(name, *parts):
        return struct.pack(">I4s", 8 + sum(map(len, parts)), name) + b"".join(parts)

    with av.open(io.BytesIO(_encoded([pixels], "mp4", "libx265", "yuv420p", options=_X265))) as clip:
        setup, data = clip.streams.video[0].codec_context.extradata, bytes(next(clip.demux()))
    flags, size = bytes(4), struct.pack(">II", *pixels.shape[1::-1])
    properties = box(b"ipco", box(b"hvcC", setup), box(b"ispe", flags, size), box(b"irot", bytes([turns])))

    def head(offset):
        return box(b"ftyp", b"heic\0\0\0\0mif1heic") + box(
            b"meta",
            flags,
            box(b"hdlr", bytes(8), b"pict", bytes(13)),
            box(b"pitm", flags, b"\0\1"),
            box(b"iloc", flags, struct.pack(">BBHHHHII", 0x44, 0, 1, 1, 0, 1, offset, len(data))),
            box(b"iinf", flags, b"\0\1", box(b"infe", b"\2\0\0\0\0\1\0\0hvc1\0")),
            box(b"iprp", properties, box(b"ipma", flags, struct.pack(">IHB3B", 1, 1, 3, 0x81, 2, 0x83))),
        )

    return head(len(head(0)) + 8) + box(b"mdat", data)


def hdr_clip(path, signal, curve):
    """A second of one colour, whose R'G'B' in BT.2100 is `signal`."""
    luma = np.dot(signal, (0.2627, 0.6780, 0.0593))
    levels = 64 + 876 * luma, 512 + 896 * (signal[2] - luma) / 1.8814, 512 + 896 * (signal[0] - luma) / 1.4746
    with av.open(str(path), "w") as output:
        stream = output.add_stream("libx265", 10, _X265, width=64, height=64, pix_fmt="yuv420p10le")
        stream.colorspace, stream.color_primaries, stream.color_trc = 9, 9, {"pq": 16, "hlg": 18}[curve]
        for _ in range(10):
            frame = av.VideoFrame(64, 64, "yuv420p10le")
            for plane, level in zip(frame.planes, levels, strict=True):
                plane.update(np.full(plane.buffer_size // 2, round(level), np.uint16))
            output.mux(stream.encode(frame))
        output.mux(stream.encode())
    return path


def with_tracks(path, *tracks, rate=16000, subtitles=()):
    """A video with sound tracks, each given as its samples, its language and its start.

    A track of subtitles is its codec, its language, and cues of a start and a length in ms and a text.
    """
    with av.open(str(path), "w") as output:
        video = output.add_stream("libx264", 1, width=64, height=64)
        streams = [output.add_stream("flac", rate, layout="mono") for _ in tracks]
        for stream, (_, language, _) in zip(streams, tracks, strict=True):
            stream.metadata["language"] = language
        lines = [output.add_mux_stream(codec) for codec, *_ in subtitles]
        for stream, (_, language, *_) in zip(lines, subtitles, strict=True):
            stream.metadata["language"] = language
        for stream, (_, _, *cues) in zip(lines, subtitles, strict=True):
            for start, length, text in cues:
                packet = av.Packet(text.encode())
                packet.stream, packet.time_base, packet.duration = stream, Fraction(1, 1000), length
                packet.pts = packet.dts = start
                output.mux(packet)
        for _ in range(2):
            output.mux(video.encode(av.VideoFrame.from_ndarray(halves(64, 64), "rgb24")))
        output.mux(video.encode())
        for stream, (samples, _, start) in zip(streams, tracks, strict=True):
            frame = av.AudioFrame.from_ndarray(samples[None], "flt", "mono")
            frame.sample_rate, frame.pts, frame.time_base = rate, round(start * rate), Fraction(1, rate)
            output.mux([*stream.encode(frame), *stream.encode()])
    return path
