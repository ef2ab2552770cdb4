"""Says what a file is, judged by its content."""

from pathlib import Path
from typing import Any

from av.container import InputContainer
from av.video.stream import VideoStream

from appliance.errors import InvalidRequest
from appliance.media.editing.clip import audio_stream, first_frame, is_text, shown_size, span_of, steady_rate
from appliance.media.input import signatures
from appliance.media.input.audio_video import recording_kind
from appliance.media.input.containers import duration_of, has_moving_picture, open_media, video_stream
from appliance.media.input.pictures import picture_size

_VIDEOS = {
    "mov": ("video/mp4", "mp4"),
    "quicktime": ("video/quicktime", "mov"),
    "matroska": ("video/x-matroska", "mkv"),
    "webm": ("video/webm", "webm"),
    "avi": ("video/x-msvideo", "avi"),
    "mpegts": ("video/mp2t", "ts"),
    "mpeg": ("video/mpeg", "mpg"),
    "asf": ("video/x-ms-wmv", "wmv"),
    "flv": ("video/x-flv", "flv"),
    "ogg": ("video/ogg", "ogv"),
    "gif": ("image/gif", "gif"),
}
_SOUNDS = {
    "wav": ("audio/wav", "wav"),
    "w64": ("audio/x-w64", "w64"),
    "aiff": ("audio/aiff", "aiff"),
    "caf": ("audio/x-caf", "caf"),
    "mp3": ("audio/mpeg", "mp3"),
    "aac": ("audio/aac", "aac"),
    "amr": ("audio/amr", "amr"),
    "flac": ("audio/flac", "flac"),
    "ogg": ("audio/ogg", "ogg"),
    "mov": ("audio/mp4", "m4a"),
    "matroska": ("audio/x-matroska", "mka"),
    "webm": ("audio/webm", "webm"),
    "asf": ("audio/x-ms-wma", "wma"),
}
_UNKNOWN = "This is not an image, video or sound file that can be read."


def describe(path: Path) -> dict[str, Any]:
    """Keys that do not apply, or that the file does not tell, are left out. An animated GIF is a video."""
    with path.open("rb") as file:
        head = file.read(signatures.HEAD_BYTES)
    if not head:
        raise InvalidRequest(_UNKNOWN)
    names = signatures.picture_type(head)
    if names and not (signatures.is_gif(head) and recording_kind(path) == "video"):
        width, height = picture_size(path)
        facts = _kind("image", names) | {"width": width, "height": height}
    else:
        facts = _recording(path, head)
    facts["size_bytes"] = path.stat().st_size
    return {key: value for key, value in facts.items() if value is not None}


def _kind(media_type: str, names: tuple[str, str]) -> dict[str, Any]:
    return {"media_type": media_type, "mime_type": names[0], "extension": names[1]}


def _format_name(container: InputContainer, head: bytes) -> str:
    name = container.format.name.partition(",")[0]
    if name == "matroska" and b"webm" in head[:64]:
        return "webm"
    return "quicktime" if head[4:12] == b"ftypqt  " else name


def _moving_picture(container: InputContainer) -> VideoStream | None:
    return video_stream(container) if has_moving_picture(container) else None


def _recording(path: Path, head: bytes) -> dict[str, Any]:
    opened = False
    try:
        with open_media(path) as container:
            opened = True
            facts = _streams(container, _format_name(container, head))
    except InvalidRequest as error:
        if opened:
            raise
        raise InvalidRequest(_UNKNOWN) from error
    if facts["duration_seconds"] is None:  # a live recording's header has none
        with open_media(path) as container:
            span = span_of(container, _moving_picture(container) or container.streams.audio[0])
        facts["duration_seconds"] = round(max(span.end - span.start, 0), 6)
    return facts


def _streams(container: InputContainer, name: str) -> dict[str, Any]:
    video, audio = _moving_picture(container), audio_stream(container)
    facts: dict[str, Any] = {
        "duration_seconds": duration_of(container),
        "bit_rate": container.bit_rate or None,
    }
    if audio:
        facts["audio_codec"] = audio.codec_context.codec.canonical_name
        facts |= {"sample_rate": audio.sample_rate or None, "channels": audio.channels or None}
    if video and name in _VIDEOS:
        frame = first_frame(container)
        width, height = shown_size(video, frame)
        if not all(map(is_text, container.streams.subtitles)):
            facts["has_picture_subtitles"] = True
        return facts | _kind("video", _VIDEOS[name]) | {
            "width": width,
            "height": height,
            "fps": round(float(steady_rate(video, float(video.average_rate or video.guessed_rate or 0))), 3),
            "has_audio": audio is not None,
            "rotation": frame.rotation % 360,  # anticlockwise, to show it upright
            "video_codec": video.codec_context.codec.canonical_name,
        }  # fmt: skip
    # FFmpeg guesses at formats without a signature, so a sound must prove itself.
    if audio and (names := _SOUNDS.get(name) or _VIDEOS.get(name)) and next(container.decode(audio), None):
        return facts | _kind("audio", names) | {"has_audio": True}
    raise InvalidRequest(_UNKNOWN)
