"""Opens sound and video. FFmpeg can follow links inside a file, so only self-contained formats are read."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import av
from av.container import InputContainer
from av.video.frame import VideoFrame
from av.video.stream import VideoStream
from PIL import Image

from appliance.errors import InvalidRequest
from appliance.media.input.hdr import is_hdr, tone_mapped

MAX_FRAME_PIXELS = 8192 * 4320
_FORMATS = "wav,w64,aiff,caf,mp3,aac,amr,flac,ogg,mov,matroska,avi,mpegts,mpeg,asf,flv,gif"
_OPTIONS = {"format_whitelist": _FORMATS, "protocol_whitelist": "none", "max_pixels": str(MAX_FRAME_PIXELS)}


@contextmanager
def open_media(source: bytes | Path) -> Iterator[InputContainer]:
    """Whatever FFmpeg cannot read, here or inside the block, becomes an InvalidRequest."""
    # As a file object, so that neither a name nor a protocol is FFmpeg's to interpret.
    with io.BytesIO(source) if isinstance(source, bytes) else source.open("rb") as file:
        try:
            container = av.open(file, "r", options=_OPTIONS, metadata_errors="replace")
        except (av.FFmpegError, OSError, ValueError) as error:
            raise InvalidRequest("This is not a sound or video file that can be read.") from error
        with container:
            try:
                yield container
            except (av.InvalidDataError, av.EOFError, av.DecoderNotFoundError) as error:
                raise InvalidRequest(f"The file is damaged: {error.strerror}.") from error


def duration_of(container: InputContainer) -> float | None:
    """In seconds, as the header has it. A live recording has none."""
    return container.duration / av.time_base if container.duration else None


def has_moving_picture(container: InputContainer) -> bool:
    return not all(stream.disposition & stream.disposition.attached_pic for stream in container.streams.video)


def video_stream(container: InputContainer) -> VideoStream:
    """The moving picture, which an album cover is not."""
    for stream in container.streams.video:
        if stream.codec_context and not stream.disposition & av.stream.Disposition.attached_pic:
            if stream.width * stream.height > MAX_FRAME_PIXELS:
                raise InvalidRequest(f"The video is {stream.width}x{stream.height}, which is beyond 8K.")
            return stream
    raise InvalidRequest("The file holds no video.")


def upright(frame: VideoFrame) -> Image.Image:
    """As a player shows it: phones store a portrait clip on its side."""
    picture: Image.Image = tone_mapped(frame) if is_hdr(frame) else frame.to_image()  # type: ignore[no-untyped-call]
    return picture.rotate(frame.rotation, expand=True) if frame.rotation else picture
