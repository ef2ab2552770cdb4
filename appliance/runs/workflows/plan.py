"""A workflow's steps: what may be submitted, and what it will cost."""

import copy
import re
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, field

from appliance.chat.grammar.validation import first_violation
from appliance.media.session import MAX_VIDEO_SECONDS
from appliance.tools.tool import Arguments, ServerTool

MAX_STEPS = 12
INPUT_MEDIA = "$input_media"

Transform = Literal[
    "artifact_url", "artifact_data_uri", "image_url", "video_url", "audio_url", "image_index", "video_index",
    "audio_index", "subtitle_cues", "subtitle_srt", "overlay_items", "asset_ref",
]  # fmt: skip
OnError = Literal["stop", "continue", "skip", "retry_once"]

_TARGET = re.compile(r"\w+(\.\w+|\[\d{1,2}\]){0,4}")
_STAND_INS: dict[str, Any] = {
    "subtitle_cues": [{"startSeconds": 0, "endSeconds": 1, "text": ""}],
    "overlay_items": [{"kind": "image", "position": "center"}],
}


class Dependency(Struct, kw_only=True, rename="camel", omit_defaults=True):
    source_step_id: str
    target_argument: str
    transform: Transform
    source_artifact_id: str | None = None
    source_artifact_index: Annotated[int, Meta(ge=0)] = 0
    media_type: Literal["image", "video", "audio"] | None = None
    required: bool = True

    @property
    def kind(self) -> str | None:
        named = self.transform.partition("_")[0]
        if named in ("image", "video", "audio"):
            return named
        return "text" if named == "subtitle" else self.media_type


class Step(Struct, kw_only=True, rename="camel", omit_defaults=True):
    id: Annotated[str, Meta(max_length=200)] = ""
    tool_name: str
    arguments: Arguments
    depends_on: Annotated[list[Dependency], Meta(max_length=64)] = field(default_factory=list)
    on_error: OnError = "stop"


class Plan(Struct, kw_only=True):
    title: Annotated[str, Meta(max_length=200)] = ""
    steps: Annotated[list[Step], Meta(min_length=1, max_length=MAX_STEPS)]


class StepError(Struct, rename="camel"):
    step_id: str
    step_index: int
    message: str


def safe_id(step_id: str) -> str:
    return re.sub(r"[^A-Za-z0-9_-]", "_", step_id)


def name_steps(steps: list[Step]) -> None:
    taken: set[str] = set()
    for position, step in enumerate(steps, 1):
        step.id = safe_id(step.id or step.tool_name)
        while step.id in taken:
            step.id += f"_{position}"
        taken.add(step.id)
        for dependency in step.depends_on:
            if dependency.source_step_id != INPUT_MEDIA:
                dependency.source_step_id = safe_id(dependency.source_step_id)


def bind(arguments: Arguments, target: str, value: Any, tool: ServerTool) -> None:
    """Put a value at a path such as `overlays[0].sourceImageIndex`. A list argument grows by it."""
    if not _TARGET.fullmatch(target):
        raise ValueError(f"{target!r:.80} is not an argument's name or path")
    *parents, last = [int(part) if part.isdigit() else part for part in re.findall(r"\w+", target)]
    properties = tool.schema.get("properties", {})
    if (name := (*parents, last)[0]) not in properties:
        raise ValueError(f"{tool.spec.name} has no argument {name}")
    if not parents and properties[last].get("type") == "array":
        earlier = arguments.get(str(last), [])
        value = [item for part in (earlier, value) for item in (part if isinstance(part, list) else [part])]
    try:
        holder: Any = arguments
        for parent, child in zip(parents, [*parents[1:], last], strict=False):
            empty: Any = [] if isinstance(child, int) else {}
            holder = holder[parent] if isinstance(parent, int) else holder.setdefault(parent, empty)
        if isinstance(holder, list) and last == len(holder):
            holder.append(None)
        holder[last] = value
    except (LookupError, TypeError, AttributeError):
        raise ValueError(f"the arguments have no place {target}") from None


def may_be_step(name: str) -> bool:
    return not name.startswith(("compose_", "enhance_prompt"))


def assess(steps: list[Step], tools: dict[str, ServerTool]) -> tuple[list[StepError], int]:
    """What is wrong with named steps, and the capacity units that the rest will take."""
    errors, units, seconds = [], 0, 0.0
    for index, step in enumerate(steps):
        try:
            tool, arguments = _checked(step, steps[:index], tools)
            units += tool.units(arguments)
            seconds += tool.video_seconds(arguments) * tool.count(arguments)
            if seconds > MAX_VIDEO_SECONDS:
                raise ValueError(f"a workflow may generate {MAX_VIDEO_SECONDS // 60} minutes of video")
        except ValueError as error:
            errors.append(StepError(step.id, index, str(error)))
    return errors, units


def _checked(step: Step, earlier: list[Step], tools: dict[str, ServerTool]) -> tuple[ServerTool, Arguments]:
    if not (tool := tools.get(step.tool_name)) or not may_be_step(step.tool_name):
        raise ValueError(f"{step.tool_name!r:.80} is not a tool that a workflow of this key can run")
    arguments = copy.deepcopy(step.arguments)
    for dependency in step.depends_on:
        if dependency.source_step_id != INPUT_MEDIA:
            source = next((other for other in earlier if other.id == dependency.source_step_id), None)
            if not source:
                raise ValueError(
                    f"it depends on {dependency.source_step_id:.80}, which is not an earlier step"
                )
            makes = (
                (tools[source.tool_name].makes or "text") if source.tool_name in tools else dependency.kind
            )
            if dependency.kind not in (None, makes) and dependency.required:
                raise ValueError(f"it takes {dependency.kind} from {source.id}, which makes {makes}")
        bind(arguments, dependency.target_argument, _STAND_INS.get(dependency.transform, ""), tool)
    if violation := first_violation(tool.schema, arguments):
        raise ValueError(violation)
    return tool, arguments
