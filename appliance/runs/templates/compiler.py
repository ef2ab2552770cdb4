"""Turns a template and its inputs into a workflow's steps."""

import json
import re
from datetime import date
from typing import Any

import msgspec
from msgspec.structs import replace

from appliance.chat.grammar.validation import first_violation
from appliance.errors import InvalidRequest
from appliance.runs.run_store import Json
from appliance.runs.templates.definition import Stage, Template, TemplateInput
from appliance.runs.workflows.bindings import reference
from appliance.runs.workflows.plan import OnError, Step, safe_id
from appliance.tools.tool import ServerTool

MAX_COMPILED_STEPS = 64
MAX_CHARACTERS = 4 << 20
MEDIA_INPUTS = ("image", "audio", "video")

_BINDING = re.compile(r"\$(inputs|artifacts|item|runtime|run)\b((?:\.\w+(?:-\w+)*|\[(?:\d{1,4}|\*)\])*)")
_CONDITION = re.compile(r"(!?)\s*(\S+?)(?:\s*([=!]=)=?\s*(.+))?")
_TYPES: dict[str, Any] = {"number": float, "boolean": bool, "select": str | float | bool}


def typed_inputs(template: Template, given: Json) -> Json:
    """Every declared input: as given, else its default, else None."""
    if unknown := given.keys() - {declared.name for declared in template.inputs}:
        raise InvalidRequest(f"The template has no input {min(unknown)!r:.80}.", param="inputs")
    return {
        d.name: _typed(d, d.default if given.get(d.name) is None else given[d.name]) for d in template.inputs
    }


def _typed(declared: TemplateInput, value: Any) -> Any:
    def refuse(problem: str) -> InvalidRequest:
        return InvalidRequest(f"Invalid inputs.{declared.name}: {problem}.", param=f"inputs.{declared.name}")

    if value is None:
        if declared.required:
            raise refuse("This input is required")
        return [] if declared.multiple else None
    values = value if declared.multiple and isinstance(value, list) else [value]
    if declared.multiple and not declared.multiple.min <= len(values) <= min(
        declared.multiple.max, MAX_COMPILED_STEPS
    ):
        raise refuse(f"Expected {declared.multiple.min} to {declared.multiple.max} values")
    if declared.type in MEDIA_INPUTS:
        values = [
            (v.get("url") or v.get("data_uri") or v.get("dataUri")) if isinstance(v, dict) else v
            for v in values
        ]
    for item in values:
        try:
            msgspec.convert(item, _TYPES.get(declared.type, str))
        except msgspec.ValidationError as error:
            raise refuse(str(error)) from error
        allowed = [option.value for option in declared.options]
        if declared.type == "select" and item not in allowed:
            raise refuse(f"Expected one of {allowed}")
    return values if declared.multiple else values[0]


def _follow(value: Any, path: list[str], whole: str) -> Any:
    for position, part in enumerate(path):
        if part == "*" and isinstance(value, list):
            return [_follow(item, path[position + 1 :], whole) for item in value]
        if isinstance(value, list) and part.isdigit() and int(part) < len(value):
            value = value[int(part)]
        elif isinstance(value, dict) and part in value:
            value = value[part]
        elif not (part == "url" and (value is None or isinstance(value, str))):  # a medium is its own link
            raise InvalidRequest(f"The binding {whole:.200} leads nowhere at {part}.")
    return value


class _Compiler:
    def __init__(self, inputs: Json, tools: dict[str, ServerTool], marker: str, run_id: str) -> None:
        self._tools, self._marker = tools, marker
        self._roots: Json = {
            "inputs": inputs,
            "artifacts": {},
            "run": {"id": run_id},
            "runtime": {"date": date.today().isoformat()},
        }
        self._characters, self._item_name = 0, ""
        self.steps: list[Step] = []

    def _look_up(self, found: re.Match[str]) -> Any:
        path = re.findall(r"[\w*-]+", found[2])
        if found[1] == "item" and path[:1] == [self._item_name]:  # $item.NAME is the item too
            del path[0]
        value = _follow(self._roots, [found[1], *path], found[0])
        self._characters += len(json.dumps(value))
        if self._characters > MAX_CHARACTERS:
            raise InvalidRequest("The template's bindings come to too much text.")
        return value

    def resolve(self, value: Any) -> Any:
        """What an input holds is never read as a binding itself."""
        if isinstance(value, dict):
            return {key: item for key, given in value.items() if (item := self.resolve(given)) is not None}
        if isinstance(value, list):
            return [*map(self.resolve, value)]
        if not isinstance(value, str):
            return value
        if lone := _BINDING.fullmatch(value):
            return self._look_up(lone)
        return _BINDING.sub(lambda found: _as_text(self._look_up(found)), value)

    def _holds(self, condition: str) -> bool:
        if not (parts := _CONDITION.fullmatch(condition.strip()[:500])) or not _BINDING.fullmatch(parts[2]):
            raise InvalidRequest(
                f"A condition is a binding, perhaps with ! or == or !=, not {condition!r:.80}."
            )
        value = self.resolve(parts[2])
        outcome = (
            (_as_text(value) == parts[4].strip("\"'")) == (parts[3] == "==") if parts[3] else bool(value)
        )
        return outcome != bool(parts[1])

    def add(self, stage: Stage, step_id: str) -> list[Json]:
        """Returns stand-ins for what it will make."""
        if stage.condition and not self._holds(stage.condition):
            items = []
        elif stage.type == "batch":
            items = self._batch(stage, step_id)
        elif stage.type == "interactive":
            question = self.resolve(stage.system_prompt or stage.label or "Resume to go on.")
            items = self._step(step_id, "ask_clarifying_question", {"question": _as_text(question)})
        else:
            items = self._step(step_id, stage.tool, self.resolve(stage.args), stage.on_error)
        self._roots["artifacts"] |= {name: {"items": items} for name in (stage.id, *stage.produces)}
        return items

    def _batch(self, stage: Stage, step_id: str) -> list[Json]:
        over = self.resolve(stage.over_binding)
        over = over.get("items") if isinstance(over, dict) else over
        if not (stage.item_stage and isinstance(over, list)) or stage.item_stage.type == "batch":
            raise InvalidRequest(
                f"The batch {stage.id} needs a list in overBinding, and an itemStage that is no batch."
            )
        policy = "continue" if stage.partial_execution_enabled else stage.on_error
        inner = stage.item_stage if policy == "stop" else replace(stage.item_stage, on_error=policy)
        items = []
        for number, item in enumerate(over[: MAX_COMPILED_STEPS + 1], 1):
            self._roots["item"] = item
            self._item_name = stage.item_name
            items += self.add(inner, f"{step_id}_{number}")
        self._roots.pop("item", None)
        return items

    def _step(self, step_id: str, name: str, arguments: Json, on_error: OnError = "stop") -> list[Json]:
        step = Step(id=safe_id(step_id), tool_name=name, arguments=arguments, on_error=on_error)
        if len(self.steps) == MAX_COMPILED_STEPS or any(step.id == other.id for other in self.steps):
            raise InvalidRequest(
                f"A template may come to {MAX_COMPILED_STEPS} steps, each with an id of its own."
            )
        self.steps.append(step)
        tool = self._tools.get(step.tool_name)
        count = tool.count(step.arguments) if tool and not first_violation(tool.schema, step.arguments) else 1
        versions = [
            {part: reference(self._marker, step.id, i, part) for part in ("id", "url", "text")}
            for i in range(count)
        ]
        return [version | {"selectedVersion": version} for version in versions]


def _as_text(value: Any) -> str:
    if value is None:
        return ""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def compile_steps(
    template: Template, inputs: Json, tools: dict[str, ServerTool], marker: str, run_id: str
) -> list[Step]:
    compiler = _Compiler(inputs, tools, marker, run_id)
    for stage in template.stages:
        compiler.add(stage, stage.id)
    if not compiler.steps:
        raise InvalidRequest("With these inputs, the template has no steps.")
    return compiler.steps
