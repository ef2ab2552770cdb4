"""Drafts and revises a template's stages.

The model writes only a storyboard, under a grammar. The steps and their wiring come from here, so a plan is
well formed whatever the model.
"""

import copy
import json
from typing import Any

from appliance.chat.conversation import Schema
from appliance.runs.run_store import Json
from appliance.runs.templates.definition import next_version
from appliance.runs.templates.template_store import read_template
from appliance.runs.workflows.plan import MAX_STEPS
from appliance.tools.fields import many, one_of, record
from appliance.tools.registry import BUILT_IN
from appliance.tools.tool import Arguments, ToolFailure
from appliance.tools.tool_context import ToolContext

BUILT_IN_BY_NAME = {tool.spec.name: tool for tool in BUILT_IN}
_LINE: Schema = {"type": "string", "pattern": r"^[^\x00-\x1f$]{3,240}$"}


async def _ask(context: ToolContext, system: str, brief: str, schema: Schema) -> Any:
    written, whole = await context.write(f"{system} Answer in JSON.", brief, 4096, schema)
    if not whole:
        raise ToolFailure("UNKNOWN_ERROR", "The model did not finish the plan.", retryable=True)
    return json.loads(written)


def _stage(stage_id: str, tool: str, **args: Any) -> Json:
    return {
        "id": stage_id,
        "type": "fixed",
        "tool": tool,
        "produces": [stage_id],
        "args": {k: v for k, v in args.items() if v},
    }


def _made_by(stage: Json) -> str:
    return f"$artifacts.{stage['id']}.items[0].selectedVersion.url"


async def storyboard(
    arguments: Arguments, context: ToolContext, inputs: list[Json]
) -> tuple[str, list[Json]]:
    get = arguments.get
    models = arguments.get("destination_models", {})
    most = MAX_STEPS - 1 - bool(get("include_audio"))
    count = min(int(get("scene_count", 0)), most)
    moves = get("duration_seconds") or get("include_audio") or models.get("video")
    kinds = one_of("video") if moves else one_of("video", "images", "music")
    schema = record(
        {"kind": kinds, "title": _LINE, "scenes": many(_LINE, count or 6, count or 1), "music": _LINE}
    )
    system = "Plan what the brief asks for. A scene says what is seen; music is a genre and a mood."
    board = await _ask(context, system, arguments["brief"], schema)
    lead = "".join(f"$inputs.{each['name']}. " for each in inputs if each["type"] in ("text", "select"))
    photo = next(
        (f"$inputs.{i['name']}" for i in inputs if i["type"] == "image" and not i.get("multiple")), None
    )
    seconds = get("duration_seconds", 5 * len(board["scenes"]))
    mood = lead + board["music"]
    music = _stage(
        "music", "generate_music", prompt=mood, duration=max(seconds, 10), model=models.get("music")
    )
    if board["kind"] == "music":
        return board["title"], [music]
    if board["kind"] == "video":
        tool = "animate_photo" if photo else "generate_video"
    else:
        tool = "edit_image" if photo else "generate_image"
    each = {"aspectRatio": get("aspect_ratio"), "sourceImageIndex": photo}
    if board["kind"] == "video":
        each["duration"] = round(min(max(seconds / len(board["scenes"]), 2), 30), 1)
        each["videoModel"] = models.get("video")
    else:
        each["model"] = models.get("image")
    style = f" Style: {get('style', '').replace('$', '')}." if get("style") else ""
    stages = [
        _stage(f"scene_{n}", tool, prompt=lead + scene + style, **each)
        for n, scene in enumerate(board["scenes"], 1)
    ]
    if board["kind"] == "video" and (len(stages) > 1 or get("include_audio")):
        sound = get("include_audio") and _made_by(music)
        joined = _stage("final", "stitch_video", videoIndices=[*map(_made_by, stages)], audioIndex=sound)
        stages += [music, joined] if get("include_audio") else [joined]
    return board["title"], stages


async def revised(arguments: Arguments, context: ToolContext) -> Json:
    """The same stages, with only the arguments that the brief changes."""
    draft: Json = copy.deepcopy(arguments["existing_template"])
    draft["version"] = next_version(read_template(draft).version)
    stages = {
        s.get("id"): s
        for s in draft.get("stages", ())
        if s.get("type", "fixed") == "fixed" and s.get("tool") in BUILT_IN_BY_NAME
    }
    choices = [
        record(
            {
                "stage": one_of(stage_id),
                "argument": one_of(name),
                "value": _LINE if shape["type"] == "string" and "enum" not in shape else shape,
            }
        )
        for stage_id, stage in stages.items()
        for name, shape in BUILT_IN_BY_NAME[stage["tool"]].spec.parameters["properties"].items()
        if stage_id
        and shape.get("type") in ("string", "number")
        and "$" not in str(stage.get("args", {}).get(name))
    ]
    changes = {"changes": many({"anyOf": choices}, 12, 0)} if choices else {}
    request = f"{json.dumps(draft.get('stages'), ensure_ascii=False)}\n\n{arguments['brief']}"
    system = "List only the changes that the request asks of these stages. Give music only to add some."
    answer = await _ask(context, system, request, record(changes, music=_LINE))
    for change in answer.get("changes", ()):
        stages[change["stage"]].setdefault("args", {})[change["argument"]] = change["value"]
    for stage in stages.values():
        parameters = BUILT_IN_BY_NAME[stage["tool"]].spec.parameters["properties"]
        if "aspect_ratio" in arguments and "aspectRatio" in parameters:
            stage.setdefault("args", {})["aspectRatio"] = arguments["aspect_ratio"]
    if (answer.get("music") or arguments.get("include_audio")) and "music" not in stages:
        prompt = answer.get("music") or arguments["brief"].replace("$", "")
        music = _stage("music", "generate_music", prompt=prompt)
        videos = [stage for stage in stages.values() if BUILT_IN_BY_NAME[stage["tool"]].makes == "video"]
        scored = [
            _stage("scored", "stitch_video", videoIndices=[_made_by(v)], audioIndex=_made_by(music))
            for v in videos[-1:]
        ]
        draft["stages"] = [*draft.get("stages", ()), music, *scored]
    return draft
