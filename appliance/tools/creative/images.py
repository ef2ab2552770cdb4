"""Tools that make and change pictures."""

from appliance.media.assets import Asset
from appliance.media.generation.job_runner import MediaRequest
from appliance.tools.creative.declaring import INDEX, PROMPT, SHAPE, SIZE, VARIATIONS, creative, variations
from appliance.tools.creative.making import Maker
from appliance.tools.fields import TEXT, between, many, one_of, record, text
from appliance.tools.tool import Arguments, Outcome
from appliance.tools.tool_context import ToolContext

REDRAWN = "No editing model was used, so the picture was redrawn from the prompt."

_IMAGE = {"cost_class": "image.standard", "makes": "image", "count": variations}
_CHANGE = _IMAGE | {"needs": (("edit", "image"),), "needs_media": True}
_OUTPUT = {
    "gptImageQuality": one_of("low", "medium", "high", "xhigh", "max"),
    "outputFormat": one_of("png", "jpg", "jpeg", "webp"),
}
_SCALE = {"scale": {"type": "number", "enum": [1, 1.5, 2, 3, 4]}}


async def _deliver(maker: Maker, wanted: MediaRequest) -> Outcome:
    from appliance.media.input.pictures import convert_picture

    assets = await maker.make(wanted)
    if (suffix := maker.arguments.get("outputFormat")) in ("png", "jpg", "jpeg", "webp"):
        assets = [await maker.edit(convert_picture, suffix, quick=True, source=asset) for asset in assets]
    return maker.outcome(assets)


def redrawing(strength: float, *, masked: bool) -> float:
    """What a mask leaves of the picture is enough to go by."""
    return 1 if masked else strength


async def _change(
    maker: Maker, prompt: str, images: list[Asset], strength: float, mask: Asset | None = None
) -> Outcome:
    """With no model that follows instructions, one that redraws a picture does what it can."""
    _, task = await (maker.model("edit", "image") if len(images) == 1 else maker.model("edit"))
    if task == "image":
        maker.warnings.append(REDRAWN)
    strength = redrawing(strength, masked=bool(mask))
    return await _deliver(maker, maker.wanted(task, prompt, images=images, strength=strength, mask=mask))


def angle_prompt(view: str) -> str:
    return f"Show the same subject, unchanged, from another camera position: {view}."


@creative(
    "Make a picture from a description.",
    record(
        PROMPT,
        model=TEXT,
        **SIZE,
        **SHAPE,
        **VARIATIONS,
        negativePrompt=TEXT,
        sourceImageIndex=INDEX,
        starting_image_strength=between(0, 1) | {"description": "How much of the source image to keep."},
        seed={"type": "integer", "minimum": -1},
        guidance=between(0, 100),
        **_OUTPUT,
    ),
    **_IMAGE,
    needs=(("image",),),
)
async def generate_image(arguments: Arguments, context: ToolContext) -> Outcome:
    maker = Maker(arguments, context)
    index = arguments.get("sourceImageIndex")
    kept = arguments.get("starting_image_strength", 0 if index is None else 0.25)
    images = [await maker.pick("image", index)] if kept else []
    return await _deliver(maker, maker.wanted("image", images=images, strength=1 - kept))


@creative(
    "Edit a picture, or make one from reference pictures. With no index, every upload is used.",
    record(
        PROMPT,
        model=TEXT,
        sourceImageIndex=INDEX,
        referenceImageIndices=many(INDEX),
        maskImageIndex=INDEX | {"description": "A mask: transparent or white where the first may change."},
        mask_image_url=text("The mask as a link or a data URI instead."),
        **SIZE,
        **SHAPE,
        **VARIATIONS,
        **_OUTPUT,
    ),
    **_CHANGE,
)
async def edit_image(arguments: Arguments, context: ToolContext) -> Outcome:
    maker = Maker(arguments, context)
    uploads, _ = await context.media.entries("image")
    named = [arguments["sourceImageIndex"]] if "sourceImageIndex" in arguments else []
    named += arguments.get("referenceImageIndices", [])
    masked_by = arguments.get("mask_image_url") or arguments.get("maskImageIndex")
    mask = None if masked_by is None else await maker.pick("image", masked_by)
    others = [-1 - index for index, entry in enumerate(uploads) if not mask or entry.id != mask.id]
    references = named or others or [None]
    if len(references) > 16:
        maker.warnings.append(f"Only the first 16 of the {len(references)} pictures were used.")
    images = [await maker.pick("image", index) for index in references[:16]]
    return await _change(maker, arguments["prompt"], images, 0.6, mask)


@creative(
    "Restore or change the original uploaded photo.",
    record(PROMPT, quality=one_of("fast", "hq"), **VARIATIONS, **_SCALE, **SHAPE),
    **_CHANGE,
)
async def restore_photo(arguments: Arguments, context: ToolContext) -> Outcome:
    if "quality" in arguments:
        arguments = arguments | {"gptImageQuality": "high" if arguments["quality"] == "hq" else "low"}
    maker = Maker(arguments, context)
    return await _change(maker, arguments["prompt"], [await maker.pick("image", uploads_first=True)], 0.3)


@creative(
    "Redo a picture in an artistic style or the look of an era.",
    record({"prompt": text("The style.")}, sourceImageIndex=INDEX, **_SCALE, **SHAPE),
    **_CHANGE,
)
async def apply_style(arguments: Arguments, context: ToolContext) -> Outcome:
    maker = Maker(arguments, context)
    prompt = f"{arguments['prompt']}. Keep the subject and the composition."
    return await _change(maker, prompt, [await maker.pick("image", arguments.get("sourceImageIndex"))], 0.6)


@creative(
    "Change a picture that was made earlier; the latest, unless an index is given.",
    record({"prompt": text("What to change.")}, sourceImageIndex=INDEX, **VARIATIONS, **_SCALE, **SHAPE),
    **_CHANGE,
)
async def refine_result(arguments: Arguments, context: ToolContext) -> Outcome:
    maker = Maker(arguments, context)
    image = await maker.pick("image", arguments.get("sourceImageIndex"))
    return await _change(maker, arguments["prompt"], [image], 0.45)


@creative(
    "Show a picture's subject from another camera angle.",
    record(
        {
            "description": text(
                "Direction, height and distance, as in: left side view low-angle shot close-up"
            )
        },
        sourceImageIndex=INDEX,
        loraStrength=between(0.1, 1),
        **SHAPE,
    ),
    **_CHANGE | {"needs": (("edit",),)},
)
async def change_angle(arguments: Arguments, context: ToolContext) -> Outcome:
    maker = Maker(arguments, context)
    image = await maker.pick("image", arguments.get("sourceImageIndex"))
    return await _deliver(maker, maker.wanted("edit", angle_prompt(arguments["description"]), images=[image]))
