"""Tools that generate single clips of video."""

from typing import Any

from appliance.media.assets import Asset
from appliance.media.session import Reference
from appliance.tools.creative.declaring import (
    INDEX,
    PROMPT,
    SECONDS,
    SHAPE,
    SIZE,
    VARIATIONS,
    creative,
    variations,
)
from appliance.tools.creative.footage import VIDEO_TRAITS, from_sound, from_video
from appliance.tools.creative.making import Maker
from appliance.tools.fields import FLAG, TEXT, between, many, one_of, record
from appliance.tools.tool import Arguments, Outcome, ToolFailure
from appliance.tools.tool_context import ToolContext

CONTROL_MODES = ("animate-move", "animate-replace", "canny", "pose", "depth", "detailer")
_CLIP: dict[str, Any] = {
    "videoModel": TEXT,
    "duration": between(1, 30),
    "negativePrompt": TEXT,
    "targetResolution": between(64, 2160),
    "generateAudio": FLAG,
    **VARIATIONS,
}


async def _optional_image(maker: Maker, reference: Reference) -> list[Asset]:
    return [] if reference is None else [await maker.pick("image", reference)]


@creative(
    "Make a video from a description, and from any references.",
    record(
        PROMPT,
        **_CLIP,
        **SIZE,
        **SHAPE,
        **{f"reference{kind}Indices": many(INDEX, 1) for kind in ("Image", "Video", "Audio")},
    ),
    **VIDEO_TRAITS | {"cost_class": "video.vendor.standard", "needs_media": False},
    needs=(("video",),),
)
async def generate_video(arguments: Arguments, context: ToolContext) -> Outcome:
    maker = Maker(arguments, context)
    seconds = arguments.get("duration", 5)
    images, videos, sounds = [
        [await maker.pick(kind, index) for index in arguments.get(f"reference{kind.title()}Indices", ())]
        for kind in ("image", "video", "audio")
    ]
    if videos:
        clips = await from_video(maker, videos[0], images, 0, seconds)
        maker.warnings += ["A reference video brings its own sound, so the audio was not used."] * len(sounds)
        return maker.outcome(clips)
    if sounds:
        return await from_sound(maker, sounds[0], 0, images, None)
    wanted = maker.wanted("animate" if images else "video", images=images, seconds=seconds)
    return maker.outcome(await maker.make(wanted))


def _animations(arguments: Arguments) -> int:
    return len(arguments.get("sourceImageIndices") or arguments.get("prompts") or [0]) * variations(arguments)


@creative(
    "Bring a picture to life as a video. The plural arguments make one clip for each item.",
    record(
        PROMPT,
        **_CLIP,
        **SHAPE,
        sourceImageIndex=INDEX,
        sourceImageIndices=many(INDEX),
        prompts=many(TEXT),
        frameRole=one_of("start", "end", "both"),
        endImageIndex=INDEX,
        endImageIndices=many(INDEX),
    ),
    **VIDEO_TRAITS | {"count": _animations},
    needs=(("animate",),),
)
async def animate_photo(arguments: Arguments, context: ToolContext) -> Outcome:
    maker = Maker(arguments, context)
    get = arguments.get
    count = _animations(arguments) // variations(arguments)
    role = get("frameRole", "start")
    plurals = {
        "sourceImageIndex": "sourceImageIndices",
        "prompt": "prompts",
        "endImageIndex": "endImageIndices",
    }
    columns = [get(plural) or [get(single)] * count for single, plural in plurals.items()]
    if any(len(column) != count for column in columns):
        raise ToolFailure("PARAMETER_INVALID", "The lists must all have the same length.", retryable=True)
    requests = []
    for source, prompt, end in zip(*columns, strict=True):
        if role == "both" and end is None:
            raise ToolFailure("USER_INPUT_INCOMPLETE", "I need to know which picture the clip should end on.")
        frames = [await maker.pick("image", source), *await _optional_image(maker, end)]
        first, last = ([], frames[0]) if role == "end" else (frames[:1], next(iter(frames[1:]), None))
        requests.append(
            maker.wanted("animate", prompt, images=first, end_image=last, seconds=get("duration", 5))
        )
    return maker.outcome(await maker.make(*requests))


@creative(
    "Make a video that moves to a sound: an upload, or else the latest music.",
    record(
        PROMPT,
        **_CLIP,
        **SHAPE,
        audioSourceIndex=INDEX,
        audioStart=SECONDS,
        sourceImageIndex=INDEX,
        endImageIndex=INDEX,
    ),
    **VIDEO_TRAITS,
    needs=(("sound_to_video",),),
)
async def sound_to_video(arguments: Arguments, context: ToolContext) -> Outcome:
    maker = Maker(arguments, context)
    get = arguments.get
    audio = await maker.pick("audio", get("audioSourceIndex"), uploads_first=True)
    images = await _optional_image(maker, get("sourceImageIndex"))
    ends = await _optional_image(maker, get("endImageIndex"))
    return await from_sound(maker, audio, get("audioStart", 0), images, next(iter(ends), None))


@creative(
    "Restyle a video, or put its motion on a picture's subject.",
    record(
        PROMPT,
        **_CLIP,
        videoSourceIndex=INDEX | {"description": "0 is the first upload."},
        videoStart=SECONDS,
        controlMode=one_of(*CONTROL_MODES, "outpaint", "inpaint", "seedance-v2v"),
        sourceImageIndex=INDEX,
    ),
    **VIDEO_TRAITS,
    needs=(("video_to_video",),),
)
async def video_to_video(arguments: Arguments, context: ToolContext) -> Outcome:
    maker = Maker(arguments, context)
    get = arguments.get
    mode = None if get("controlMode") == "seedance-v2v" else get("controlMode")
    video = await maker.pick("video", get("videoSourceIndex"), uploads_first=True)
    images = await _optional_image(maker, get("sourceImageIndex"))
    if (mode or "").startswith("animate") and not images:
        images = [await maker.pick("image")]
    clips = await from_video(
        maker, video, images, get("videoStart", 0), get("duration", 5), control_mode=mode
    )
    return maker.outcome(clips)
