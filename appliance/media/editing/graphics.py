"""Overlays and subtitles: checks what was asked for, and draws it on the frames that it belongs to."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import msgspec
from av.video.frame import VideoFrame
from msgspec import Meta
from PIL import Image, ImageOps

from appliance.errors import InvalidRequest
from appliance.media.editing.canvas import Canvas, Stamp
from appliance.media.editing.lettering import MAX_CHARACTERS, Pen, draw_text, parse_colour
from appliance.media.editing.srt import Cue, parse_srt
from appliance.media.editing.timeline import Decorate
from appliance.media.input.pictures import open_picture

T = TypeVar("T")
Number = Annotated[float, Meta(ge=-1e6, le=1e6)]
Seconds = Annotated[float, Meta(ge=0, le=1e6)]
Position = Literal[
    "top-left", "top-center", "top-right", "center", "bottom-left", "bottom-center", "bottom-right"
]

_MARGIN = 0.04  # of the shorter side


class _Lettered(msgspec.Struct, rename="camel", kw_only=True):
    font_size_pct: Annotated[float, Meta(ge=1, le=30)] = 6
    color: str = "#FFFFFF"
    outline_color: str = "#000000"


class _Style(_Lettered, kw_only=True):
    position: Literal["bottom", "top", "center"] = "bottom"


class _Overlay(_Lettered, kw_only=True):
    kind: Literal["text", "image"]
    position: Position
    offset_x: Number = 0
    offset_y: Number = 0
    start_seconds: Number = 0
    end_seconds: Number | None = None
    text: Annotated[str, Meta(max_length=MAX_CHARACTERS)] = ""
    background_color: str = ""
    font_weight: Literal["normal", "bold"] = "normal"
    path: Path | None = None
    width_pct: Annotated[float, Meta(ge=1, le=100)] = 15
    opacity: Annotated[float, Meta(ge=0, le=1)] = 1
    fit: Literal["contain", "cover"] = "contain"


class _Cue(msgspec.Struct, rename="camel"):
    start_seconds: Seconds
    end_seconds: Seconds
    text: str


def _checked(fields: dict[str, Any], shape: type[T], param: str) -> T:
    try:
        return msgspec.convert({key: value for key, value in fields.items() if value is not None}, shape)
    except msgspec.ValidationError as error:
        cause, _, place = str(error).partition(" - at `$")
        param += place.rstrip("`")
        raise InvalidRequest(f"{param}: {cause[:100]}.", param=param) from error
    except UnicodeError as error:
        raise InvalidRequest(f"{param} holds half of a character.", param=param) from error


def _margin(canvas: Canvas) -> int:
    return round(min(canvas.width, canvas.height) * _MARGIN)


def _room(canvas: Canvas, offset_x: float = 0, offset_y: float = 0) -> tuple[int, int]:
    taken = 2 * _margin(canvas)
    return (
        max(round(canvas.width - taken - max(offset_x, 0)), canvas.width // 4),
        max(round(canvas.height - taken - max(offset_y, 0)), canvas.height // 4),
    )


def _place(
    canvas: Canvas, picture: Image.Image, position: str, x: float = 0, y: float = 0
) -> tuple[int, int]:
    """Offsets go inward from an edge, and right or down from the centre."""

    def along(spare: int, near: str, far: str, offset: float) -> int:
        margin = min(_margin(canvas), spare // 2)  # what fills the frame has none
        if near in position:
            return round(margin + offset)
        return round(spare - margin - offset if far in position else spare / 2 + offset)

    return (
        along(canvas.width - picture.width, "left", "right", x),
        along(canvas.height - picture.height, "top", "bottom", y),
    )


def _pen(canvas: Canvas, look: _Lettered, param: str, **more: Any) -> Pen:
    colour = parse_colour(look.color, f"{param}.color")
    outline = parse_colour(look.outline_color, f"{param}.outlineColor")
    return Pen(canvas.height * look.font_size_pct / 100, colour, outline, **more)


def _timed(
    canvas: Canvas,
    windows: Sequence[tuple[float, float]],
    paint: Callable[[Image.Image, Sequence[int]], None],
) -> Decorate:
    """`paint` draws the items of these numbers. Only the current picture is kept, however many there are."""

    @functools.lru_cache(maxsize=1)
    def stamp_of(numbers: tuple[int, ...]) -> Stamp:
        sheet = Image.new("RGBA", (canvas.width, canvas.height))
        paint(sheet, numbers)
        return Stamp(canvas, sheet)

    def decorate(frame: VideoFrame, time: float) -> None:
        time += 0.001  # subtitles round their times to this
        if numbers := tuple(number for number, (start, end) in enumerate(windows) if start <= time < end):
            stamp_of(numbers).press(frame)

    return decorate


def _logo(canvas: Canvas, item: _Overlay, path: Path) -> Image.Image:
    picture = open_picture(path, alpha=True)
    if item.fit == "cover":
        picture = ImageOps.fit(picture, (canvas.width, canvas.height), Image.Resampling.LANCZOS)
    else:
        scale = min(canvas.width * item.width_pct / 100 / picture.width, canvas.height / picture.height)
        size = max(1, round(picture.width * scale)), max(1, round(picture.height * scale))
        picture = picture.resize(size, Image.Resampling.LANCZOS)
    picture.putalpha(picture.getchannel("A").point(lambda alpha: round(alpha * item.opacity)))
    return picture


def _artwork(canvas: Canvas, item: _Overlay, param: str) -> Image.Image:
    if item.kind == "image":
        if not item.path:
            raise InvalidRequest(f"{param} is an image overlay without an image.", param=param)
        return _logo(canvas, item, item.path)
    if not item.text.strip():
        raise InvalidRequest(f"{param} is a text overlay without text.", param=param)
    plate = parse_colour(item.background_color, f"{param}.backgroundColor") if item.background_color else None
    align = item.position.rpartition("-")[2]
    pen = _pen(canvas, item, param, background=plate, bold=item.font_weight == "bold", align=align)
    return draw_text(item.text, pen, _room(canvas, item.offset_x, item.offset_y))


def _window(item: _Overlay, seconds: float, param: str) -> tuple[float, float]:
    """Negative times count from the end."""
    start, end = item.start_seconds, seconds if item.end_seconds is None else item.end_seconds
    start, end = (max(seconds + time, 0) if time < 0 else time for time in (start, end))
    if start >= seconds:
        raise InvalidRequest(
            f"{param} starts at {start:g} s, but the video lasts {seconds:g} s.", param=param
        )
    if end <= start:
        raise InvalidRequest(f"{param} must end after it starts.", param=param)
    return start, end


def overlays_on(canvas: Canvas, seconds: float, overlays: list[dict[str, Any]]) -> Decorate:
    if not overlays:
        raise InvalidRequest("Give at least one overlay.", param="overlays")
    params = [f"overlays[{number}]" for number in range(len(overlays))]
    items = [_checked(fields, _Overlay, param) for fields, param in zip(overlays, params, strict=True)]
    windows = [_window(item, seconds, param) for item, param in zip(items, params, strict=True)]

    def paint(sheet: Image.Image, numbers: Sequence[int]) -> None:
        for number in numbers:
            item, param = items[number], params[number]
            picture = _artwork(canvas, item, param)
            left, top = _place(canvas, picture, item.position, item.offset_x, item.offset_y)
            if not (-picture.width < left < sheet.width and -picture.height < top < sheet.height):
                raise InvalidRequest(f"{param}: its offsets move it out of the picture.", param=param)
            sheet.alpha_composite(picture, (left, top))

    paint(Image.new("RGBA", (canvas.width, canvas.height)), range(len(items)))  # faults show before rendering
    return _timed(canvas, windows, paint)


def _cues(cues: list[dict[str, Any]] | None, srt: str | None) -> list[Cue]:
    if bool(cues) == bool(srt):
        raise InvalidRequest("Give either cues or srt.", param="cues")
    if srt:
        return parse_srt(srt)
    checked = []
    for number, fields in enumerate(cues or ()):
        cue = _checked(fields, _Cue, param := f"cues[{number}]")
        if cue.end_seconds <= cue.start_seconds:
            raise InvalidRequest(f"{param} must end after it starts.", param=param)
        checked.append(Cue(cue.start_seconds, cue.end_seconds, cue.text))
    return checked


def subtitles_on(
    canvas: Canvas, seconds: float, cues: list[dict[str, Any]] | None, srt: str | None, style: dict[str, Any]
) -> Decorate:
    """Cues that overlap are stacked, the earliest on top."""
    look = _checked(style, _Style, "style")
    pen = _pen(canvas, look, "style")
    shown = [cue for cue in _cues(cues, srt) if cue.start < seconds and cue.text.strip()]
    shown.sort(key=lambda cue: cue.start)
    if not shown:
        raise InvalidRequest(f"No cue with text starts within the video, which lasts {seconds:g} s.")
    for cue in shown:
        if len(cue.text) > MAX_CHARACTERS:
            raise InvalidRequest(f"The cue at {cue.start:g} s has over {MAX_CHARACTERS} characters.")

    def paint(sheet: Image.Image, numbers: Sequence[int]) -> None:
        text = "\n".join(shown[number].text.strip() for number in numbers)
        picture = draw_text(text[:MAX_CHARACTERS], pen, _room(canvas))
        sheet.alpha_composite(picture, _place(canvas, picture, look.position))

    return _timed(canvas, [(cue.start, cue.end) for cue in shown], paint)
