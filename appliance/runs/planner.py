"""compose_workflow and compose_workflow_template.

The model writes only a storyboard, under a grammar. The steps and their wiring come from here, so a plan is
well formed whatever the model.
"""

import asyncio
import copy
import json
import re
from typing import Any, get_args

import msgspec

from appliance.chat.conversation import Schema, ToolSpec
from appliance.runs.compiler import MEDIA_INPUTS, compile_steps, typed_inputs
from appliance.runs.plan import INPUT_MEDIA, MOST_STEPS, Dependency, Step, assess
from appliance.runs.store import Json
from appliance.runs.template import Category, InputType, Template, next_version
from appliance.runs.template_store import read_template
from appliance.tools.context import ToolContext
from appliance.tools.fields import FLAG, TEXT, between, many, one_of, record, text
from appliance.tools.registry import BUILT_IN
from appliance.tools.tool import Arguments, Outcome, ServerTool, ToolFailure

_TOOLS = {tool.spec.name: tool for tool in BUILT_IN}
_LINE: Schema = {"type": "string", "pattern": r"^[^\x00-\x1f$]{3,240}$"}
_EXAMPLES = {"text": "an example", "number": 5, "boolean": True}
_MARKER = "example"
_MADE = re.compile(rf"<{_MARKER} ([\w-]+) (\d+) \w+>")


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


async def _storyboard(
    arguments: Arguments, context: ToolContext, inputs: list[Json]
) -> tuple[str, list[Json]]:
    get, models = arguments.get, arguments.get("destination_models", {})
    most = MOST_STEPS - 1 - bool(get("include_audio"))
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
    music = _stage(
        "music",
        "generate_music",
        prompt=lead + board["music"],
        duration=max(seconds, 10),
        model=models.get("music"),
    )
    if board["kind"] == "music":
        return board["title"], [music]
    tools = {"video": ("generate_video", "animate_photo"), "images": ("generate_image", "edit_image")}[
        board["kind"]
    ]
    each = {"aspectRatio": get("aspect_ratio"), "sourceImageIndex": photo}
    if board["kind"] == "video":
        each |= {
            "duration": round(min(max(seconds / len(board["scenes"]), 2), 30), 1),
            "videoModel": models.get("video"),
        }
    else:
        each["model"] = models.get("image")
    style = f" Style: {get('style', '').replace('$', '')}." if get("style") else ""
    stages = [
        _stage(f"scene_{n}", tools[bool(photo)], prompt=lead + scene + style, **each)
        for n, scene in enumerate(board["scenes"], 1)
    ]
    if board["kind"] == "video" and (len(stages) > 1 or get("include_audio")):
        joined = _stage(
            "final",
            "stitch_video",
            videoIndices=[*map(_made_by, stages)],
            audioIndex=get("include_audio") and _made_by(music),
        )
        stages += [music, joined] if get("include_audio") else [joined]
    return board["title"], stages


async def _revised(arguments: Arguments, context: ToolContext) -> Json:
    """The same stages, with only the arguments that the brief changes."""
    draft: Json = copy.deepcopy(arguments["existing_template"])
    draft["version"] = next_version(read_template(draft).version)
    stages = {
        s.get("id"): s
        for s in draft.get("stages", ())
        if s.get("type", "fixed") == "fixed" and s.get("tool") in _TOOLS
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
        for name, shape in _TOOLS[stage["tool"]].spec.parameters["properties"].items()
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
        if (
            "aspect_ratio" in arguments
            and "aspectRatio" in _TOOLS[stage["tool"]].spec.parameters["properties"]
        ):
            stage.setdefault("args", {})["aspectRatio"] = arguments["aspect_ratio"]
    if (answer.get("music") or arguments.get("include_audio")) and "music" not in stages:
        music = _stage(
            "music", "generate_music", prompt=answer.get("music") or arguments["brief"].replace("$", "")
        )
        videos = [stage for stage in stages.values() if _TOOLS[stage["tool"]].makes == "video"]
        scored = [
            _stage("scored", "stitch_video", videoIndices=[_made_by(v)], audioIndex=_made_by(music))
            for v in videos[-1:]
        ]
        draft["stages"] = [*draft.get("stages", ()), music, *scored]
    return draft


def _example_plan(template: Template) -> list[Step]:
    """With example inputs, and as a workflow's own steps: references become dependencies."""
    given: Json = {}
    for index, declared in enumerate(template.inputs):
        earlier = sum(other.type == declared.type for other in template.inputs[:index])
        if declared.type in MEDIA_INPUTS:
            given[declared.name] = f"<{_MARKER} {declared.type}-input {earlier} url>"
        elif declared.default is None:
            given[declared.name] = (
                declared.options[0].value if declared.options else _EXAMPLES.get(declared.type)
            )
    steps = compile_steps(template, typed_inputs(template, given), _TOOLS, _MARKER, "example")
    for step in steps:
        for name, value in list(step.arguments.items()):
            found = [_MADE.fullmatch(str(item)) for item in (value if isinstance(value, list) else [value])]
            if found and all(found):
                del step.arguments[name]
                step.depends_on += [_dependency(name, *made.groups()) for made in filter(None, found)]
    return steps


def _dependency(target: str, source: str, index: str) -> Dependency:
    kind, is_input = source.removesuffix("-input"), source.endswith("-input")
    fields = {
        "sourceStepId": INPUT_MEDIA if is_input else source,
        "targetArgument": target,
        "sourceArtifactIndex": int(index),
    }
    return msgspec.convert(
        fields | {"transform": f"{kind}_index" if is_input else "artifact_url"}, Dependency
    )


async def _planned(draft: Json, title: str, arguments: Arguments, context: ToolContext) -> Json:
    steps = await asyncio.to_thread(_example_plan, read_template(draft))
    errors, units = await asyncio.to_thread(assess, steps, _TOOLS)
    abilities = await asyncio.to_thread(context.choice.abilities)
    tools = [_TOOLS[name] for name in dict.fromkeys(step.tool_name for step in steps) if name in _TOOLS]
    lacking = [
        tool.spec.name for tool in tools if not all(abilities.intersection(group) for group in tool.needs)
    ]
    warnings = [f"No model here can run {name} yet." for name in lacking]
    if (
        "existing_template" not in arguments
        and arguments.get("scene_count", 0) > (scenes := sum(s.id.startswith("scene") for s in steps)) > 0
    ):
        warnings.append(f"A workflow has at most {MOST_STEPS} steps, so there are {scenes} scenes.")
    return {
        "plan": {"title": title[:200], "steps": msgspec.to_builtins(steps)},
        "estimated_capacity_units": units,
        "fits_budget": units <= arguments.get("max_estimated_capacity_units", units),
        "validation": {"status": "errors" if errors else "valid", "errors": msgspec.to_builtins(errors)},
        "warnings": warnings,
    }


async def _compose_workflow(arguments: Arguments, context: ToolContext) -> Outcome:
    title, stages = await _storyboard(arguments, context, [])
    details = await _planned({"name": "plan", "stages": stages}, title, arguments, context)
    return Outcome(json.dumps(details, ensure_ascii=False), details)


async def _compose_template(arguments: Arguments, context: ToolContext) -> Outcome:
    about = {
        key: arguments[key]
        for key in ("name", "description", "category", "visibility", "inputs")
        if key in arguments
    }
    if "existing_template" in arguments:
        draft = await _revised(arguments, context) | about
    else:
        draft = {
            "brief": arguments["brief"],
            "inputs": [{"name": "subject", "type": "text", "required": True}],
        } | about
        read_template(draft)
        draft["stages"] = (await _storyboard(arguments, context, draft["inputs"]))[1]
    details = {"template_draft": draft} | await _planned(draft, draft["name"], arguments, context)
    return Outcome(json.dumps(details, ensure_ascii=False), details)


_BRIEF = {"brief": text("What to make.")}
_HINTS: dict[str, Any] = {
    "scene_count": between(1, 12, "integer"),
    "duration_seconds": between(1, 120),
    "aspect_ratio": one_of("1:1", "4:3", "3:4", "16:9", "9:16", "21:9"),
    "style": TEXT,
    "destination_models": record({}, image=TEXT, video=TEXT, music=TEXT),
    "max_estimated_capacity_units": {"type": "integer", "minimum": 1},
    "include_audio": FLAG,
    "return_format": one_of("json"),
}
_INPUT = record(
    {"name": {"type": "string", "pattern": "^[A-Za-z0-9_]{1,64}$"}, "type": one_of(*get_args(InputType))},
    description=TEXT,
)
_INPUT["properties"]["required"] = FLAG
_TRAITS: dict[str, Any] = {"family": "creative-agent", "answers": "as_call", "cost_class": "compose.standard"}

TOOLS = [
    ServerTool(
        spec=ToolSpec(
            "compose_workflow",
            "Plan a workflow of several media steps, without running it.",
            record(_BRIEF, **_HINTS),
        ),
        run=_compose_workflow,
        **_TRAITS,
    ),
    ServerTool(
        spec=ToolSpec(
            "compose_workflow_template",
            "Draft a reusable workflow with inputs, or change an existing one.",
            record(
                _BRIEF | {"name": {"type": "string", "minLength": 1, "maxLength": 200}},
                **_HINTS,
                description=TEXT,
                category=one_of(*get_args(Category)),
                visibility=one_of("private", "public"),
                inputs=many(_INPUT, 16, 0),
                existing_template={"type": "object"},
            ),
        ),
        run=_compose_template,
        **_TRAITS,
    ),
]
