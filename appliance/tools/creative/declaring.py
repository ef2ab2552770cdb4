"""Shorthand for declaring a creative tool."""

import re
from collections.abc import Callable, Collection
from dataclasses import replace
from types import ModuleType
from typing import Any

from appliance.chat.conversation import Schema, ToolSpec
from appliance.tools.fields import TEXT, between, text
from appliance.tools.tool import Arguments, Outcome, Run, ServerTool
from appliance.tools.tool_context import ToolContext

INDEX: Schema = {"type": "integer", "description": "-1 is the first upload; 0 is the first result."}
PROMPT = {"prompt": text("What it should show, in detail.")}
VARIATIONS = {"numberOfVariations": between(1, 16, "integer")}
SHAPE = {"aspectRatio": text("Such as 16:9.")}
SIZE = dict.fromkeys(["width", "height"], between(16, 4096))
SECONDS = between(0, 86400)
# Any tool that generates takes these from a workflow, though a model is not shown them all.
_UNLISTED = {
    **SIZE,
    **VARIATIONS,
    **SHAPE,
    **dict.fromkeys(["model", "videoModel", "negativePrompt", "lyrics", "keyscale"], TEXT),
    "seed": between(-1, 2**53),
    "steps": between(1, 200),
    "guidance": between(0, 100),
    "fps": between(1, 60),
    "scale": between(1, 4),
    "targetResolution": between(64, 2160),
    "gptImageQuality": TEXT,
    "outputFormat": {"enum": ["png", "jpg", "jpeg", "webp", "mp4", "mp3", "flac", "wav"]},
}


def variations(arguments: Arguments) -> int:
    return int(arguments.get("numberOfVariations", 1))


def without_effect(name: str) -> str:
    return f"{name[:60]} has no effect here."


def _reporting_unknown(run: Run, known: Collection[str]) -> Run:
    """A program written for a hosted service may send arguments that only that one has."""

    async def running(arguments: Arguments, context: ToolContext) -> Outcome:
        outcome = await run(arguments, context)
        earlier = outcome.details.get("warnings", [])
        unknown = (name for name, value in arguments.items() if name not in known and value is not False)
        more = [warning for warning in map(without_effect, unknown) if warning not in earlier][:16]
        details = outcome.details | {"warnings": earlier + more}
        return replace(outcome, message=" ".join([outcome.message, *more]), details=details)

    return running


def _with_links(schema: Any, name: str = "") -> Any:
    """A workflow may give a link wherever a model gives an index."""
    if not isinstance(schema, dict):
        return schema
    if schema.get("type") == "integer" and re.search("Index$|Indices$", name):
        return {"anyOf": [between(-9999, 9999), TEXT]}
    return {key: _with_links(value, name if key == "items" else key) for key, value in schema.items()}


def creative(description: str, parameters: Schema, **traits: Any) -> Callable[[Run], ServerTool]:
    """Makes the function a tool, under its own name."""

    def declare(run: Run) -> ServerTool:
        full, runs = _with_links(parameters), run
        if traits.get("needs") or traits.pop("may_generate", False):
            full["properties"] = _UNLISTED | full["properties"]
            runs = _reporting_unknown(run, full["properties"]) if traits.get("makes") else run
        spec = ToolSpec(run.__name__, description, parameters)
        traits.setdefault("family", "creative-tools")
        return ServerTool(**traits, spec=spec, run=runs, full_schema=full)

    return declare


def declared_in(*modules: ModuleType) -> list[ServerTool]:
    return [each for module in modules for each in vars(module).values() if isinstance(each, ServerTool)]
