"""Gives a step what earlier steps made."""

import copy
import json
import re
from typing import Any

from appliance.errors import InvalidRequest, MissingMedia
from appliance.runs.run_store import Json
from appliance.runs.workflows.plan import INPUT_MEDIA, Dependency, Step, bind
from appliance.runs.workflows.state import WorkflowState
from appliance.tools.tool import Arguments, ServerTool


def reference(marker: str, step_id: str, index: int, part: str) -> str:
    """Text that stands for part of a step's artifact, until that exists."""
    return f"<{marker} {step_id} {index} {part}>"


def _artifacts(state: WorkflowState, step_id: str) -> list[Json]:
    if step_id == INPUT_MEDIA:
        return [{"id": e.id, "kind": e.kind, "url": state.media.url(e)} for e in state.media.uploads]
    return next(step.artifacts for step in state.steps if step.step.id == step_id)


def _value(artifact: Json, transform: str) -> Any:
    """Tools take a link wherever they take an index or a data URI, so most transforms come to the same."""
    text = artifact.get("metadata", {}).get("text")
    if transform == "overlay_items" and text is None:
        return [{"kind": "image", "position": "bottom-right", "sourceImageIndex": artifact["url"]}]
    if transform in ("subtitle_cues", "overlay_items"):
        try:
            return json.loads(text)
        except (ValueError, RecursionError):
            raise InvalidRequest(
                f"{artifact['stepId']} did not give JSON, which {transform} needs."
            ) from None
    if transform == "asset_ref":
        return artifact["id"]
    return artifact["url"] if text is None else text


def _source(state: WorkflowState, dependency: Dependency) -> Json | None:
    offered = [
        a for a in _artifacts(state, dependency.source_step_id) if dependency.kind in (None, a["kind"])
    ]
    if dependency.source_artifact_id:
        return next((a for a in offered if a["id"] == dependency.source_artifact_id), None)
    return next(iter(offered[dependency.source_artifact_index :]), None)


def bound_arguments(step: Step, tool: ServerTool, state: WorkflowState) -> Arguments:
    def fill(found: re.Match[str]) -> str:
        if not (artifacts := _artifacts(state, found[1])[int(found[2]) :]):
            raise MissingMedia(f"The step {found[1]} did not make what {step.id} needs.")
        return str(_value(artifacts[0], "asset_ref" if found[3] == "id" else "artifact_url"))

    def filled(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: filled(item) for key, item in value.items()}
        if isinstance(value, str):
            return re.sub(rf"<{state.marker} ([\w-]+) (\d+) (\w+)>", fill, value)
        return [*map(filled, value)] if isinstance(value, list) else value

    arguments: Arguments = filled(step.arguments) if state.marker else copy.deepcopy(step.arguments)
    for dependency in step.depends_on:
        if artifact := _source(state, dependency):
            target, transform = dependency.target_argument, dependency.transform
            # An id is for the manifest; anything that takes media takes a link.
            if "Ind" in target and transform == "asset_ref":
                transform = "artifact_url"
            try:
                bind(arguments, target, _value(artifact, transform), tool)
            except ValueError as error:
                raise InvalidRequest(str(error)) from error
        elif dependency.required:
            raise MissingMedia(
                f"{dependency.source_step_id} has no {dependency.kind or 'artifact'} for {step.id}."
            )
    return arguments
