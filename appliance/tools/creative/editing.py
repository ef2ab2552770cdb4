"""Tools that cut, join and draw on video. Only new footage needs a model."""

import asyncio
from typing import Any

from appliance.media.assets import Asset
from appliance.media.input import sources
from appliance.media.input.transcription.transcript import Dictation
from appliance.tools.creative.declaring import INDEX, SECONDS, creative
from appliance.tools.creative.making import Maker
from appliance.tools.fields import FLAG, TEXT, between, many, one_of, record, text
from appliance.tools.tool import Arguments, Outcome, ToolFailure
from appliance.tools.tool_context import ToolContext

_MAX_HOSTED_EXTENSION = 15
_EDIT: dict[str, Any] = {"cost_class": "compose.ffmpeg", "makes": "video", "needs_media": True}
_WINDOW = dict.fromkeys(["startSeconds", "endSeconds"], between(-86400, 86400))
_LETTERING = {"fontSizePct": between(1, 30), "color": TEXT, "outlineColor": TEXT}
_BASE = {
    "videoIndex": INDEX | {"description": "The newest video, unless given."},
    "prompt": text("What the new part shows."),
    "videoModel": TEXT,
    "keepOriginalAudio": FLAG,
}


async def _base_video(maker: Maker) -> Asset:
    index = maker.arguments.get("videoIndex")
    return await maker.pick("video", None if index == -1 else index)


async def _footage(
    maker: Maker, video: Asset, seconds: float, start: float | None, end: float | None = None
) -> Asset:
    """New frames that go on from the video's frame at `start`, and arrive at the one at `end`."""
    from appliance.media.editing.extracts import frame_at

    await maker.model("animate")
    first = await maker.edit(frame_at, "png", quick=True, video=video, seconds=start)
    last = await maker.edit(frame_at, "png", quick=True, video=video, seconds=end) if end else None
    prompt = maker.arguments.get("prompt") or "The scene goes on naturally."
    wanted = maker.wanted("animate", prompt, images=[first], end_image=last, seconds=seconds)
    return (await maker.make(wanted, count=1))[0]


@creative(
    "Join whole videos in order, with an optional transition and soundtrack.",
    record(
        {"videoIndices": many(INDEX, 64)},
        audioIndex=INDEX,
        transition=record(
            {"type": one_of("fade", "dissolve", "wipeleft", "wiperight", "slideup", "slidedown")},
            durationSeconds=between(0.2, 2),
        ),
    ),
    **_EDIT,
)
async def stitch_video(arguments: Arguments, context: ToolContext) -> Outcome:
    from appliance.media.editing.operations import stitch

    maker = Maker(arguments, context)
    transition = arguments.get("transition", {})
    joined = await maker.edit(
        stitch,
        clips=[await maker.pick("video", index) for index in arguments["videoIndices"]],
        transition=transition.get("type"),
        transition_seconds=transition.get("durationSeconds", 0.5),
        audio=await maker.pick("audio", arguments["audioIndex"]) if "audioIndex" in arguments else None,
    )
    return maker.outcome([joined])


@creative(
    "Add newly generated seconds to the end of a video.",
    record({"duration": between(2, 30)}, **_BASE),
    **_EDIT | {"cost_class": "video.vendor.standard"},
    video_seconds=lambda arguments: arguments["duration"],
    needs=(("animate",),),
)
async def extend_video(arguments: Arguments, context: ToolContext) -> Outcome:
    from appliance.media.editing.operations import extend

    maker = Maker(arguments, context, stages=2)
    seconds = arguments["duration"]
    if arguments.get("videoModel", "").startswith("seedance") and seconds > _MAX_HOSTED_EXTENSION:
        seconds = _MAX_HOSTED_EXTENSION
        maker.warnings.append(f"That model adds at most {seconds} seconds, so the duration was cut to that.")
    video = await _base_video(maker)
    tail = await _footage(maker, video, seconds, None)
    keeps_audio = arguments.get("keepOriginalAudio", False)
    return maker.outcome([await maker.edit(extend, video=video, tail=tail, keep_original_audio=keeps_audio)])


def _generated_seconds(arguments: Arguments) -> float:
    seconds = arguments["endSeconds"] - arguments["startSeconds"]
    if "replacementVideoIndex" in arguments:
        return 0
    return seconds if 0 <= seconds <= 30 else 30


@creative(
    "Swap a stretch of a video for part of another, or for newly generated footage.",
    record(
        _WINDOW,
        **_BASE,
        replacementVideoIndex=INDEX,
        replacementStartSeconds=SECONDS,
        replacementEndSeconds=SECONDS,
    ),
    **_EDIT | {"cost_class": "video.vendor.standard"},
    video_seconds=_generated_seconds,
    may_generate=True,
)
async def replace_video_segment(arguments: Arguments, context: ToolContext) -> Outcome:
    from appliance.media.editing.operations import replace_segment

    get, generates = arguments.get, "replacementVideoIndex" not in arguments
    maker = Maker(arguments, context, stages=1 + generates)
    video = await _base_video(maker)
    start, end = (video.seconds if arguments[name] == -1 else arguments[name] for name in _WINDOW)
    if generates and not 0 <= start < end <= min(start + 30, video.seconds + 0.1):
        problem = f"New footage fills up to 30 s within the video, which lasts {video.seconds:.1f} s."
        raise ToolFailure("PARAMETER_INVALID", problem, retryable=True)
    if generates:
        replacement = await _footage(
            maker, video, end - start, start, end if end < video.seconds - 0.1 else None
        )
    else:
        replacement = await maker.pick("video", arguments["replacementVideoIndex"])
    edited = await maker.edit(
        replace_segment,
        video=video,
        replacement=replacement,
        start=start,
        end=end,
        replacement_start=get("replacementStartSeconds", 0),
        replacement_end=get("replacementEndSeconds"),
        keep_original_audio=get("keepOriginalAudio", not replacement.about.get("has_audio")),
    )
    return maker.outcome([edited])


async def _check_letters(maker: Maker, texts: list[str]) -> None:
    from appliance.media.editing.shaping import missing_letters

    maker.warnings += await maker.context.media.jobs.work(missing_letters, texts)


_PLACES = [f"{row}-{column}" for row in ("top", "bottom") for column in ("left", "center", "right")]
_OVERLAY = record(
    {"kind": one_of("text", "image"), "position": one_of(*_PLACES, "center")},
    text=TEXT,
    sourceImageIndex=INDEX,
    **_WINDOW,
    **dict.fromkeys(["offsetX", "offsetY"], between(-8192, 8192)),
    **_LETTERING,
    backgroundColor={"type": ["string", "null"]},
    fontWeight=one_of("normal", "bold"),
    widthPct=between(1, 100),
    opacity=between(0, 1),
    fit=one_of("contain", "cover"),
)


@creative(
    "Burn text or a logo into a video.",
    record({"overlays": many(_OVERLAY, 32)}, sourceVideoIndex=INDEX),
    **_EDIT,
)
async def overlay_video(arguments: Arguments, context: ToolContext) -> Outcome:
    from appliance.media.editing.operations import overlay

    maker = Maker(arguments, context)
    items = []
    for given in arguments["overlays"]:
        # Only known keys: a path must come from an asset, never from a caller.
        items.append({key: value for key, value in given.items() if key in _OVERLAY["properties"]})
        if given["kind"] == "image":
            items[-1]["path"] = (await maker.pick("image", items[-1].pop("sourceImageIndex", None))).path
    video = await maker.pick("video", arguments.get("sourceVideoIndex"))
    await _check_letters(maker, [item.get("text") or "" for item in items if item["kind"] == "text"])
    return maker.outcome([await maker.edit(overlay, video=video, overlays=items)])


async def _srt_text(maker: Maker) -> str | None:
    """A data URI holds a file as it was saved, in any encoding."""
    from appliance.media.input.documents.plain_text import read_text

    srt: str | None = maker.arguments.get("srt")
    if srt and srt.startswith("data:"):
        with sources.blamed_on("srt"):
            data = await asyncio.to_thread(sources.decode_inline, srt)
            srt, warnings = await maker.context.reader.decode(read_text, data)
        maker.warnings += warnings
    return srt


@creative(
    "Burn subtitles into a video, from cues or from SRT text.",
    record(
        {},
        sourceVideoIndex=INDEX,
        cues=many(record(_WINDOW | {"text": TEXT}), 2000),
        srt=TEXT,
        auto_transcribe=FLAG,
        style=record({}, **_LETTERING, position=one_of("bottom", "top", "center")),
    ),
    **_EDIT,
)
async def add_subtitles(arguments: Arguments, context: ToolContext) -> Outcome:
    from appliance.media.editing.operations import subtitle

    maker = Maker(arguments, context)
    cues = arguments.get("cues")
    srt = await _srt_text(maker)
    video = await maker.pick("video", arguments.get("sourceVideoIndex"))
    if not (cues or srt) and arguments.get("auto_transcribe"):
        heard = await context.reader.transcriber.transcribe(
            context.choice.for_task("transcription"), video.path, Dictation()
        )
        srt = heard.subtitles(vtt=False)
    if not (cues or srt):
        raise ToolFailure("USER_INPUT_INCOMPLETE", "I need the words of the subtitles, and their times.")
    await _check_letters(maker, [srt or "", *(cue["text"] for cue in cues or ())])
    return maker.outcome(
        [await maker.edit(subtitle, video=video, cues=cues, srt=srt, style=arguments.get("style", {}))]
    )
