"""Tools that generate several clips and join them into one video."""

import itertools
import math

from appliance.tools.creative.declaring import INDEX, creative
from appliance.tools.creative.footage import VIDEO_TRAITS, from_video
from appliance.tools.creative.images import angle_prompt
from appliance.tools.creative.making import Maker
from appliance.tools.fields import FLAG, TEXT, between, many, one_of, record
from appliance.tools.tool import Arguments, Outcome, ToolFailure
from appliance.tools.tool_context import ToolContext

_AZIMUTHS = [
    "front-right quarter view",
    "right side view",
    "back-right quarter view",
    "back view",
    "back-left quarter view",
    "left side view",
    "front-left quarter view",
]
_QUARTER_TURNS = _AZIMUTHS[1::2]
_TURN_SECONDS = 2.5
_DANCES = (
    "rasputin",
    "big-guy",
    "keep-it-gangsta",
    "this-is-america",
    "chinese-new-year",
    "spongebob",
    "chanel",
    "crystal-light-aerobics-1988",
    "plastic-dream-sequence",
)
_DANCE_PART_SECONDS = 10


@creative(
    "Make a video that circles a picture's subject.",
    record(
        {},
        sourceImageIndex=INDEX,
        prompt=TEXT,
        angles=many(one_of(*_AZIMUTHS), 7),
        elevation=one_of("low-angle shot", "eye-level shot", "elevated shot", "high-angle shot"),
        distance=one_of("close-up", "medium shot", "wide shot"),
        dialogue=TEXT,
        dialogueSegment=between(0, 7, "integer"),
        dialogues=many(TEXT, 8),
    ),
    **VIDEO_TRAITS
    | {
        "count": lambda _: 1,
        "video_seconds": lambda a: _TURN_SECONDS * (1 + len(a.get("angles", _QUARTER_TURNS))),
    },
    needs=(("edit",), ("animate",)),
)
async def orbit_video(arguments: Arguments, context: ToolContext) -> Outcome:
    from appliance.media.editing.operations import stitch

    maker = Maker(arguments, context, stages=3)
    get = arguments.get
    front = await maker.pick("image", get("sourceImageIndex"))
    await maker.model("animate")  # before any work is spent on the views
    camera = f"{get('elevation', 'eye-level shot')} {get('distance', 'medium shot')}"
    angles = (
        maker.wanted("edit", angle_prompt(f"{angle} {camera}"), images=[front])
        for angle in get("angles", _QUARTER_TURNS)
    )
    views = [front, *await maker.make(*angles, count=1), front]
    lines = dict(enumerate(get("dialogues", ()))) or {get("dialogueSegment", 0): get("dialogue")}
    turns = []
    for index, (start, end) in enumerate(itertools.pairwise(views)):
        prompt = f"The camera circles the subject at a steady pace. {get('prompt', '')}"
        prompt += f' The subject says: "{lines[index]}"' if lines.get(index) else ""
        turns.append(maker.wanted("animate", prompt, images=[start], end_image=end, seconds=_TURN_SECONDS))
    return maker.outcome([await maker.edit(stitch, clips=await maker.make(*turns, count=1))])


@creative(
    "Make the person in a picture perform a known dance.",
    record(
        {"dance": one_of(*_DANCES)},
        duration=between(8, 30),
        sourceImageIndex=INDEX,
        imagePrompt=TEXT,
        singleClip=FLAG,
    ),
    **VIDEO_TRAITS | {"count": lambda _: 1, "video_seconds": lambda arguments: arguments.get("duration", 10)},
    needs=(("video_to_video",),),
)
async def dance_montage(arguments: Arguments, context: ToolContext) -> Outcome:
    from appliance.media.editing.operations import stitch

    get, name = arguments.get, f"dances/{arguments['dance']}.mp4"
    if not (dance := await context.media.jobs.owners_file(context.media.owner, name)):
        raise ToolFailure(
            "MODEL_UNAVAILABLE", f"This needs a clip of the dance, as {name} in the server's home folder."
        )
    seconds = min(get("duration", 10), dance.seconds)
    parts = 1 if get("singleClip") else math.ceil(seconds / _DANCE_PART_SECONDS)
    stages = parts + 1 + bool(get("imagePrompt"))
    maker = Maker(arguments | {"numberOfVariations": 1}, context, stages)
    dancer = [await maker.pick("image", get("sourceImageIndex"))]
    if get("imagePrompt"):
        dancer = await maker.make(maker.wanted("edit", get("imagePrompt"), images=dancer))
    brief = {"prompt": "A person dances.", "control_mode": "animate-move", "width": 480, "height": 848}
    clips = []
    for part in range(parts):
        clips += await from_video(maker, dance, dancer, part * seconds / parts, seconds / parts, **brief)
    return maker.outcome([await maker.edit(stitch, clips=clips)])
