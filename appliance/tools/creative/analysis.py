"""Tools that look at media."""

import asyncio
import json
from typing import Any

from appliance.chat.conversation import Attachment, Medium
from appliance.media.assets import Asset
from appliance.tools.creative.declaring import INDEX, creative
from appliance.tools.fields import FLAG, MEDIUM, one_of, record, text
from appliance.tools.tool import Arguments, Outcome, ToolFailure
from appliance.tools.tool_context import ToolContext

_FOCUS = {
    "general": "",
    "describe": "Describe what is there.",
    "ocr": "Copy out all the text exactly.",
    "objects": "List the objects, and where they are.",
    "document": "Give the document's structure and content.",
    "compare": "Say how the pictures differ.",
    "summary": "Summarise it.",
    "timeline": "Say what happens when.",
    "scene": "Describe each scene.",
    "action": "Say who does what.",
}
_LOOKS: dict[str, Any] = {"needs": (("vision",),), "needs_media": True}
_QUERY = {"query": text("What to find out.")}


async def _look(arguments: Arguments, context: ToolContext, medium: Medium, assets: list[Asset]) -> Outcome:
    own, choice = context.lease.entry, context.choice
    sees = "image" in own.senses and choice.caller.may_use(own.id)
    if not (entry := own if sees else await asyncio.to_thread(choice.perceiving, "image")):
        raise ToolFailure("MODEL_UNAVAILABLE", f"No model here can see. {choice.advice('image')}")
    shown = [Attachment(medium, await asyncio.to_thread(asset.path.read_bytes), medium) for asset in assets]
    system = f"Answer from what the {medium} shows. {_FOCUS[arguments.get('analysisType', 'general')]}"
    length = 1536 if arguments.get("detailed") else 384
    answer, whole = await context.write(system, arguments["query"], length, shown=shown, entry=entry)
    warnings = [] if whole else [f"Cut off at {length} tokens."]
    return Outcome(answer, {"analysis": answer, "model_id": entry.id, "warnings": warnings})


@creative(
    "Ask a question about a picture, or compare two.",
    record(
        _QUERY,
        analysisType=one_of("describe", "ocr", "objects", "document", "compare", "general"),
        sourceImageIndex=INDEX,
        compareImageIndex=INDEX,
        detailed=FLAG,
    ),
    **_LOOKS,
)
async def analyze_image(arguments: Arguments, context: ToolContext) -> Outcome:
    images = [await context.media.pick("image", arguments.get("sourceImageIndex"))]
    if "compareImageIndex" in arguments:
        images.append(await context.media.pick("image", arguments["compareImageIndex"]))
    return await _look(arguments, context, "image", images)


@creative(
    "Ask a question about a video.",
    record(
        _QUERY,
        analysisType=one_of("summary", "timeline", "scene", "action", "ocr", "general"),
        sourceVideoIndex=INDEX,
        detailed=FLAG,
    ),
    **_LOOKS,
)
async def analyze_video(arguments: Arguments, context: ToolContext) -> Outcome:
    video = await context.media.pick("video", arguments.get("sourceVideoIndex"))
    return await _look(arguments, context, "video", [video])


_INDEX_NAMES = {"image": "sourceImageIndex", "video": "sourceVideoIndex", "audio": "audioSourceIndex"}


@creative(
    "Give a file's size, length, frame rate and codecs.",
    record(
        {},
        mediaType=MEDIUM,
        **dict.fromkeys(_INDEX_NAMES.values(), INDEX),
        fileIndex=INDEX | {"description": "Counts uploads from 0."},
    ),
    needs_media=True,
)
async def extract_metadata(arguments: Arguments, context: ToolContext) -> Outcome:
    media = context.media
    named = [kind for kind, name in _INDEX_NAMES.items() if name in arguments]
    present = [kind for kind in _INDEX_NAMES if any(await media.entries(kind))]
    kind = arguments.get("mediaType") or (named or present or ["image"])[0]
    index = arguments.get(_INDEX_NAMES[kind])
    counts_uploads = kind == "audio"
    if index is None and (index := arguments.get("fileIndex")) is not None:
        counts_uploads, uploads = True, media.state.uploads
        if "mediaType" not in arguments and isinstance(index, int | float) and 0 <= index < len(uploads):
            kind = uploads[int(index)].kind
            index = media.state.url(uploads[int(index)])
    about = (await media.pick(kind, index, uploads_first=counts_uploads)).about
    return Outcome(json.dumps(about), {"metadata": about})
