"""Tools that generate video."""

import itertools
import math
import re
from typing import Any

from appliance.media.assets import Asset
from appliance.media.session import Reference
from appliance.tools.context import ToolContext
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
from appliance.tools.creative.images import angle_prompt
from appliance.tools.creative.making import Maker
from appliance.tools.fields import FLAG, TEXT, between, many, one_of, record
from appliance.tools.tool import Arguments, Outcome, ServerTool, ToolFailure

TOOLS: list[ServerTool] = []

CONTROL_MODES = ("animate-move", "animate-replace", "canny", "pose", "depth", "detailer")
_AZIMUTHS = [
    f"{side} view"
    for side in (
        *("front-right quarter", "right side", "back-right quarter", "back"),
        *("back-left quarter", "left side", "front-left quarter"),
    )
]
_QUARTER_TURNS = _AZIMUTHS[1::2]
_TURN_SECONDS = 2.5
_DANCES = (
    *("rasputin", "big-guy", "keep-it-gangsta", "this-is-america", "chinese-new-year", "spongebob", "chanel"),
    *("crystal-light-aerobics-1988", "plastic-dream-sequence"),
)
_DANCE_PART_SECONDS = 10
_SOUND_WINDOW = re.compile(
    r"(?:music|audio|song|track|sound)\b.{0,60}?(\d{1,3}):(\d\d)\s*(?:to|-)\s*(\d{1,3}):(\d\d)", re.I
)

_CLIP: dict[str, Any] = {
    "videoModel": TEXT,
    "duration": between(1, 30),
    "negativePrompt": TEXT,
    "targetResolution": between(64, 2160),
    "generateAudio": FLAG,
    **VARIATIONS,
}
_VIDEO: dict[str, Any] = {
    "cost_class": "video.premium",
    "makes": "video",
    "count": variations,
    "video_seconds": lambda arguments: arguments.get("duration", 5),
    "needs_media": True,
}


async def _optional(
    maker: Maker, kind: str, reference: Reference, *, uploads_first: bool = False
) -> list[Asset]:
    return [] if reference is None else [await maker.pick(kind, reference, uploads_first=uploads_first)]


async def _with_sound(maker: Maker, clips: list[Asset], sound: Asset) -> list[Asset]:
    """Most models make only the picture."""
    from appliance.media.editing.operations import stitch

    return [
        clip
        if clip.about.get("has_audio")
        else await maker.edit(stitch, quick=True, clips=[clip], audio=sound)
        for clip in clips
    ]


async def _from_sound(
    maker: Maker, audio: Asset, start: float, images: list[Asset], end_image: Asset | None
) -> Outcome:
    from appliance.media.editing.extracts import cut_audio

    seconds = maker.arguments.get("duration", 5)
    if (window := _SOUND_WINDOW.search(maker.context.asked[-4000:])) and not start:
        start, end = (60 * int(window[at]) + int(window[at + 1]) for at in (1, 3))
        seconds = min(end - start, 30) if end > start else seconds
    await maker.model("sound_to_video")
    sound = await maker.edit(cut_audio, "wav", quick=True, source=audio, start=start, seconds=seconds)
    wish = maker.wish(
        "sound_to_video", audio=sound, images=images, end_image=end_image, seconds=min(seconds, sound.seconds)
    )
    return maker.outcome(await _with_sound(maker, await maker.make(wish), sound))


async def _from_video(
    maker: Maker, video: Asset, images: list[Asset], start: float, seconds: float, **given: Any
) -> list[Asset]:
    from appliance.media.editing.operations import cut_video

    await maker.model("video_to_video")
    if start:
        video = await maker.edit(cut_video, quick=True, source=video, start=start, seconds=seconds)
    clips = await maker.make(
        maker.wish(
            "video_to_video",
            video=video,
            images=images,
            seconds=min(seconds, video.seconds or seconds),
            **given,
        )
    )
    return await _with_sound(maker, clips, video) if video.about.get("has_audio") else clips


@creative(
    TOOLS,
    "Make a video from a description, and from any references.",
    record(
        PROMPT,
        **_CLIP,
        **SIZE,
        **SHAPE,
        **{f"reference{kind}Indices": many(INDEX, 1) for kind in ("Image", "Video", "Audio")},
    ),
    **_VIDEO | {"cost_class": "video.vendor.standard", "needs_media": False},
    needs=(("video",),),
)
async def generate_video(arguments: Arguments, context: ToolContext) -> Outcome:
    maker, seconds = Maker(arguments, context), arguments.get("duration", 5)
    images, videos, sounds = [
        [await maker.pick(kind, index) for index in arguments.get(f"reference{kind.title()}Indices", ())]
        for kind in ("image", "video", "audio")
    ]
    if videos:
        clips = await _from_video(maker, videos[0], images, 0, seconds)
        maker.warnings += ["A reference video brings its own sound, so the audio was not used."] * len(sounds)
        return maker.outcome(clips)
    if sounds:
        return await _from_sound(maker, sounds[0], 0, images, None)
    return maker.outcome(
        await maker.make(maker.wish("animate" if images else "video", images=images, seconds=seconds))
    )


def _animations(arguments: Arguments) -> int:
    return len(arguments.get("sourceImageIndices") or arguments.get("prompts") or [0]) * variations(arguments)


@creative(
    TOOLS,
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
    **_VIDEO | {"count": _animations},
    needs=(("animate",),),
)
async def animate_photo(arguments: Arguments, context: ToolContext) -> Outcome:
    maker, get = Maker(arguments, context), arguments.get
    count, role, wishes = _animations(arguments) // variations(arguments), get("frameRole", "start"), []
    columns = [
        get(plural) or [get(single)] * count
        for single, plural in (
            ("sourceImageIndex", "sourceImageIndices"),
            ("prompt", "prompts"),
            ("endImageIndex", "endImageIndices"),
        )
    ]
    if any(len(column) != count for column in columns):
        raise ToolFailure("PARAMETER_INVALID", "The lists must all have the same length.", retryable=True)
    for source, prompt, end in zip(*columns, strict=True):
        if role == "both" and end is None:
            raise ToolFailure("USER_INPUT_INCOMPLETE", "I need to know which picture the clip should end on.")
        frames = [await maker.pick("image", source), *await _optional(maker, "image", end)]
        first, last = ([], frames[0]) if role == "end" else (frames[:1], next(iter(frames[1:]), None))
        wishes.append(maker.wish("animate", prompt, images=first, end_image=last, seconds=get("duration", 5)))
    return maker.outcome(await maker.make(*wishes))


@creative(
    TOOLS,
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
    **_VIDEO,
    needs=(("sound_to_video",),),
)
async def sound_to_video(arguments: Arguments, context: ToolContext) -> Outcome:
    maker, get = Maker(arguments, context), arguments.get
    audio = await maker.pick("audio", get("audioSourceIndex"), uploads_first=True)
    images, ends = [
        await _optional(maker, "image", get(name)) for name in ("sourceImageIndex", "endImageIndex")
    ]
    return await _from_sound(maker, audio, get("audioStart", 0), images, next(iter(ends), None))


@creative(
    TOOLS,
    "Restyle a video, or put its motion on a picture's subject.",
    record(
        PROMPT,
        **_CLIP,
        videoSourceIndex=INDEX | {"description": "0 is the first upload."},
        videoStart=SECONDS,
        controlMode=one_of(*CONTROL_MODES, "outpaint", "inpaint", "seedance-v2v"),
        sourceImageIndex=INDEX,
    ),
    **_VIDEO,
    needs=(("video_to_video",),),
)
async def video_to_video(arguments: Arguments, context: ToolContext) -> Outcome:
    maker, get = Maker(arguments, context), arguments.get
    mode = None if get("controlMode") == "seedance-v2v" else get("controlMode")
    video = await maker.pick("video", get("videoSourceIndex"), uploads_first=True)
    images = await _optional(maker, "image", get("sourceImageIndex"))
    if (mode or "").startswith("animate") and not images:
        images = [await maker.pick("image")]
    return maker.outcome(
        await _from_video(maker, video, images, get("videoStart", 0), get("duration", 5), control_mode=mode)
    )


@creative(
    TOOLS,
    "Make a video that circles a picture's subject.",
    record(
        {},
        sourceImageIndex=INDEX,
        prompt=TEXT,
        angles=many(one_of(*_AZIMUTHS), 7),
        elevation=one_of(
            *(f"{height} shot" for height in ("low-angle", "eye-level", "elevated", "high-angle"))
        ),
        distance=one_of("close-up", "medium shot", "wide shot"),
        dialogue=TEXT,
        dialogueSegment=between(0, 7, "integer"),
        dialogues=many(TEXT, 8),
    ),
    **_VIDEO
    | {
        "count": lambda _: 1,
        "video_seconds": lambda a: _TURN_SECONDS * (1 + len(a.get("angles", _QUARTER_TURNS))),
    },
    needs=(("edit",), ("animate",)),
)
async def orbit_video(arguments: Arguments, context: ToolContext) -> Outcome:
    from appliance.media.editing.operations import stitch

    maker, get = Maker(arguments, context, stages=3), arguments.get
    front = await maker.pick("image", get("sourceImageIndex"))
    await maker.model("animate")  # before any work is spent on the views
    camera = f"{get('elevation', 'eye-level shot')} {get('distance', 'medium shot')}"
    angles = (
        maker.wish("edit", angle_prompt(f"{angle} {camera}"), images=[front])
        for angle in get("angles", _QUARTER_TURNS)
    )
    views = [front, *await maker.make(*angles, count=1), front]
    lines = dict(enumerate(get("dialogues", ()))) or {get("dialogueSegment", 0): get("dialogue")}
    turns = []
    for index, (start, end) in enumerate(itertools.pairwise(views)):
        prompt = f"The camera circles the subject at a steady pace. {get('prompt', '')}"
        prompt += f' The subject says: "{lines[index]}"' if lines.get(index) else ""
        turns.append(maker.wish("animate", prompt, images=[start], end_image=end, seconds=_TURN_SECONDS))
    return maker.outcome([await maker.edit(stitch, clips=await maker.make(*turns, count=1))])


@creative(
    TOOLS,
    "Make the person in a picture perform a known dance.",
    record(
        {"dance": one_of(*_DANCES)},
        duration=between(8, 30),
        sourceImageIndex=INDEX,
        imagePrompt=TEXT,
        singleClip=FLAG,
    ),
    **_VIDEO | {"count": lambda _: 1, "video_seconds": lambda arguments: arguments.get("duration", 10)},
    needs=(("video_to_video",),),
)
async def dance_montage(arguments: Arguments, context: ToolContext) -> Outcome:
    from appliance.media.editing.operations import stitch

    get, name = arguments.get, f"dances/{arguments['dance']}.mp4"
    if not (dance := await context.media.studio.owners_file(context.media.owner, name)):
        raise ToolFailure(
            "MODEL_UNAVAILABLE", f"This needs a clip of the dance, as {name} in the server's home folder."
        )
    seconds = min(get("duration", 10), dance.seconds)
    parts = 1 if get("singleClip") else math.ceil(seconds / _DANCE_PART_SECONDS)
    maker, clips = (
        Maker(arguments | {"numberOfVariations": 1}, context, parts + 1 + bool(get("imagePrompt"))),
        [],
    )
    dancer = [await maker.pick("image", get("sourceImageIndex"))]
    if get("imagePrompt"):
        dancer = await maker.make(maker.wish("edit", get("imagePrompt"), images=dancer))
    for part in range(parts):
        brief = {"prompt": "A person dances.", "control_mode": "animate-move", "width": 480, "height": 848}
        clips += await _from_video(maker, dance, dancer, part * seconds / parts, seconds / parts, **brief)
    return maker.outcome([await maker.edit(stitch, clips=clips)])
