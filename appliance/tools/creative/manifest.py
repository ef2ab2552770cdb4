"""Tools with which a model names media, and keeps track of them over a long turn."""

import json
import re
from functools import partial
from typing import Any

from appliance.errors import InvalidRequest, MissingMedia
from appliance.tools.creative.declaring import creative
from appliance.tools.fields import MEDIUM, TEXT, many, record
from appliance.tools.tool import Arguments, Outcome
from appliance.tools.tool_context import ToolContext

Item = dict[str, Any]
_agent_tool = partial(creative, family="creative-agent", needs_media=True)

_NOTES = {
    "description": TEXT,
    "url": TEXT,
    "must_preserve": many(TEXT, least=0),
    "avoid": many(TEXT, least=0),
}
_MENTION = re.compile(r"@?\b(image|picture|video|audio) ?(\d{1,3})\b", re.IGNORECASE)


async def _items(context: ToolContext) -> list[Item]:
    """The manifest, with an item for each upload and result that has none."""
    media = context.media
    for kind in MEDIUM["enum"]:
        uploads, results = await media.entries(kind)
        for index, entry in (*((-1 - i, e) for i, e in enumerate(uploads)), *enumerate(results)):
            url = media.state.url(entry)
            if not (item := next((item for item in media.state.manifest if item.get("url") == url), None)):
                label = f"uploaded {kind} {-index}" if index < 0 else f"{kind} result {index}"
                media.state.manifest.append(
                    item := {"asset_id": entry.id, "user_label": label, "type": kind, "url": url}
                )
            item["index"] = index
    return media.state.manifest


def _told(**details: Any) -> Outcome:
    return Outcome(json.dumps(details, ensure_ascii=False), details)


def _matching(items: list[Item], wanted: Arguments, *keys: str) -> list[Item]:
    found = [
        i for i in items if all(i[key].casefold() == wanted[key].casefold() for key in keys if key in wanted)
    ]
    if not found and wanted.keys() & set(keys):
        raise MissingMedia(
            f"The manifest has no such asset. It has: {', '.join(i['user_label'] for i in items) or 'none'}."
        )
    return found


async def _update(item: Item, changes: Arguments, context: ToolContext) -> None:
    item |= {key: value for key, value in changes.items() if key in ("user_label", *_NOTES) and key != "url"}
    if (url := changes.get("url")) and url != item.get("url"):
        media = context.media
        item["url"] = media.state.url(await media.take(url, "url", item["type"]))
        if item["url"] not in map(media.state.url, media.state.uploads + media.state.results):
            await media.upload(item["url"], "url", item["type"])


@_agent_tool(
    "Give names to this turn's media. Items without a url take the uploads of their type, in order.",
    record({"assets": many(record({"user_label": TEXT, "type": MEDIUM}, asset_id=TEXT, **_NOTES), 64)}),
)
async def create_asset_manifest(arguments: Arguments, context: ToolContext) -> Outcome:
    context.media.state.manifest, items = [], []
    unnamed = [item for item in await _items(context) if item["index"] < 0]
    for number, given in enumerate(arguments["assets"], 1):
        item = {"asset_id": given.get("asset_id") or f"asset_{number}", "type": given["type"]}
        if "url" not in given and (upload := next((u for u in unnamed if u["type"] == given["type"]), None)):
            unnamed.remove(upload)
            item["url"] = upload["url"]
        await _update(item, given, context)
        items.append(item)
    if len({item["asset_id"] for item in items}) < len(items):
        raise InvalidRequest("Two assets have the same asset_id.")
    context.media.state.manifest = items
    return _told(assets=await _items(context))


@_agent_tool("List the manifest, or show one asset.", record({}, asset_id=TEXT, user_label=TEXT))
async def inspect_asset(arguments: Arguments, context: ToolContext) -> Outcome:
    return _told(assets=_matching(await _items(context), arguments, "asset_id", "user_label"))


@_agent_tool("Change an asset's label or notes.", record({"asset_id": TEXT}, user_label=TEXT, **_NOTES))
async def label_asset(arguments: Arguments, context: ToolContext) -> Outcome:
    item = _matching(await _items(context), arguments, "asset_id")[0]
    await _update(item, arguments, context)
    await _items(context)
    return _told(asset=item)


async def _mapping(model_id: str, context: ToolContext) -> list[Item]:
    form = "@{}{}" if model_id.lower().startswith("seedance") else "{} {}"
    items = await _items(context)
    kinds = [item["type"] for item in items]
    return [
        item | {"model_ref": form.format(item["type"].title(), kinds[: position + 1].count(item["type"]))}
        for position, item in enumerate(items)
    ]


@_agent_tool("Say how a prompt for a model should refer to each asset.", record({"model_id": TEXT}))
async def map_assets_for_model(arguments: Arguments, context: ToolContext) -> Outcome:
    return _told(mapping=await _mapping(arguments["model_id"], context))


@_agent_tool(
    "Check that a prompt refers only to assets that exist, and to each in one way.",
    record({"model_id": TEXT, "prompt": TEXT}),
)
async def validate_asset_references(arguments: Arguments, context: ToolContext) -> Outcome:
    mapping = await _mapping(arguments["model_id"], context)
    prompt = arguments["prompt"]
    known = {item["model_ref"].casefold() for item in mapping if "url" in item}
    mentions = [*dict.fromkeys(found[0] for found in _MENTION.finditer(prompt))]
    labels = [item["user_label"].casefold() for item in mapping]
    dangling = [mention for mention in mentions if mention.casefold() not in known]
    ambiguous = sorted({label for label in labels if labels.count(label) > 1 and label in prompt.casefold()})
    resolved = [mention for mention in mentions if mention not in dangling]
    return _told(valid=not (dangling or ambiguous), resolved=resolved, dangling=dangling, ambiguous=ambiguous)
