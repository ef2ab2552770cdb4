"""The tools compose_workflow and compose_workflow_template."""

import asyncio
import json
from typing import Any, get_args

import msgspec

from appliance.chat.conversation import ToolSpec
from appliance.runs.run_store import Json
from appliance.runs.templates.definition import Category, InputType
from appliance.runs.templates.example_plan import example_plan
from appliance.runs.templates.storyboard import BUILT_IN_BY_NAME, revised, storyboard
from appliance.runs.templates.template_store import read_template
from appliance.runs.workflows.plan import MAX_STEPS, assess
from appliance.tools.fields import FLAG, TEXT, between, many, one_of, record, text
from appliance.tools.tool import Arguments, Outcome, ServerTool
from appliance.tools.tool_context import ToolContext


async def _planned(draft: Json, title: str, arguments: Arguments, context: ToolContext) -> Json:
    steps = await asyncio.to_thread(example_plan, read_template(draft))
    errors, units = await asyncio.to_thread(assess, steps, BUILT_IN_BY_NAME)
    abilities = await asyncio.to_thread(context.choice.abilities)
    names = dict.fromkeys(step.tool_name for step in steps if step.tool_name in BUILT_IN_BY_NAME)
    lacking = [name for name in names if not all(map(abilities.intersection, BUILT_IN_BY_NAME[name].needs))]
    warnings = [f"No model here can run {name} yet." for name in lacking]
    scenes = sum(step.id.startswith("scene") for step in steps)
    if "existing_template" not in arguments and 0 < scenes < arguments.get("scene_count", 0):
        warnings.append(f"A workflow has at most {MAX_STEPS} steps, so there are {scenes} scenes.")
    return {
        "plan": {"title": title[:200], "steps": msgspec.to_builtins(steps)},
        "estimated_capacity_units": units,
        "fits_budget": units <= arguments.get("max_estimated_capacity_units", units),
        "validation": {"status": "errors" if errors else "valid", "errors": msgspec.to_builtins(errors)},
        "warnings": warnings,
    }


async def _compose_workflow(arguments: Arguments, context: ToolContext) -> Outcome:
    title, stages = await storyboard(arguments, context, [])
    details = await _planned({"name": "plan", "stages": stages}, title, arguments, context)
    return Outcome(json.dumps(details, ensure_ascii=False), details)


async def _compose_template(arguments: Arguments, context: ToolContext) -> Outcome:
    about = {
        key: arguments[key]
        for key in ("name", "description", "category", "visibility", "inputs")
        if key in arguments
    }
    if "existing_template" in arguments:
        draft = await revised(arguments, context) | about
    else:
        subject = {"name": "subject", "type": "text", "required": True}
        draft = {"brief": arguments["brief"], "inputs": [subject]} | about
        read_template(draft)
        draft["stages"] = (await storyboard(arguments, context, draft["inputs"]))[1]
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
_TEMPLATE = record(
    _BRIEF | {"name": {"type": "string", "minLength": 1, "maxLength": 200}},
    **_HINTS,
    description=TEXT,
    category=one_of(*get_args(Category)),
    visibility=one_of("private", "public"),
    inputs=many(_INPUT, 16, 0),
    existing_template={"type": "object"},
)
_PLANS = ToolSpec(
    "compose_workflow",
    "Plan a workflow of several media steps, without running it.",
    record(_BRIEF, **_HINTS),
)
_DRAFTS = ToolSpec(
    "compose_workflow_template",
    "Draft a reusable workflow with inputs, or change an existing one.",
    _TEMPLATE,
)
TOOLS = [
    ServerTool(spec=spec, run=run, family="creative-agent", answers="as_call", cost_class="compose.standard")
    for spec, run in ((_PLANS, _compose_workflow), (_DRAFTS, _compose_template))
]
