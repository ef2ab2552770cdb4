"""Encodes speech a piece at a time."""

import struct
from typing import Any, Literal

import numpy as np

RATE = 24000  # all speech is at this rate, in one channel of 16 bits, as OpenAI's is
BYTES_A_SECOND = 2 * RATE

Format = Literal["mp3", "opus", "aac", "flac", "wav", "pcm"]
MEDIA_TYPES: dict[Format, str] = {
    "mp3": "audio/mpeg",
    "opus": "audio/ogg",
    "aac": "audio/aac",
    "flac": "audio/flac",
    "wav": "audio/wav",
    "pcm": "audio/pcm",
}
# Container, codec and bits a second.
_CODECS = {
    "mp3": ("mp3", "libmp3lame", 64000),
    "opus": ("ogg", "libopus", 40000),
    "aac": ("adts", "aac", 64000),
    "flac": ("flac", "flac", 0),
}
_UNKNOWN = 0xFFFFFFFF
_PIECE = 24000  # bytes; some clients take no line over 64 kB


def in_pieces(sound: bytes) -> list[bytes]:
    """Small enough for an event each."""
    return [sound[start : start + _PIECE] for start in range(0, len(sound), _PIECE)]


def wav_header(size: int | None, rate: int = RATE, width: int = 2, channels: int = 1) -> bytes:
    """For `size` bytes of PCM; None if they are still to come."""
    outer, inner = (_UNKNOWN, _UNKNOWN) if size is None else (size + 36, size)
    shape = (1, channels, rate, rate * width * channels, width * channels, 8 * width)
    return struct.pack("<4sI8sIHHIIHH4sI", b"RIFF", outer, b"WAVEfmt ", 16, *shape, b"data", inner)


class _Pipe:
    """It cannot seek, so that no container goes back to what has been sent."""

    def __init__(self) -> None:
        self.pieces: list[bytes] = []

    def write(self, data: bytes) -> None:
        self.pieces.append(bytes(data))

    def take(self) -> bytes:
        data, self.pieces = b"".join(self.pieces), []
        return data


class Encoder:
    def __init__(self, form: Format) -> None:
        self._pipe = _Pipe()
        self._stream: Any = None
        self._samples = 0
        if form == "wav":
            self._pipe.write(wav_header(None))
        elif form != "pcm":
            import av  # it is large

            container, codec, bit_rate = _CODECS[form]
            options = {"flush_packets": "1", "page_duration": "100000"}  # or Ogg holds back a second
            output: Any = av.open(self._pipe, "w", container, container_options=options)
            self._stream = output.add_stream(codec, rate=RATE, layout="mono")
            self._stream.bit_rate = bit_rate

    def add(self, pcm: bytes) -> bytes:
        if not self._stream:
            return self._pipe.take() + pcm
        import av

        frame = av.AudioFrame.from_ndarray(np.frombuffer(pcm, np.int16)[None], "s16", "mono")
        frame.sample_rate, frame.pts = RATE, self._samples
        self._samples += frame.samples
        self._stream.container.mux(self._stream.encode(frame))
        return self._pipe.take()

    def finish(self) -> bytes:
        if self._stream:
            self._stream.container.mux(self._stream.encode(None))
            self._stream.container.close()
        return self._pipe.take()


def encode(pcm: bytes, form: Format) -> bytes:
    """A whole file."""
    if form == "wav":
        return wav_header(len(pcm)) + pcm
    encoder = Encoder(form)
    return encoder.add(pcm) + encoder.finish()
