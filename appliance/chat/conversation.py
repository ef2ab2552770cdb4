"""What a request in any dialect becomes."""

from dataclasses import dataclass, field
from typing import Any, Literal

from appliance.models.tiers import Preset, TaskProfile

Role = Literal["system", "user", "assistant", "tool"]


Schema = dict[str, Any]


@dataclass(frozen=True)
class ToolSpec:
    name: str
    description: str
    parameters: Schema

    def as_json(self) -> dict[str, Any]:
        """As templates expect it."""
        parameters = {"type": "object", "properties": {}} | self.parameters
        function = {"name": self.name, "description": self.description, "parameters": parameters}
        return {"type": "function", "function": function}


@dataclass(frozen=True)
class ToolCall:
    id: str
    name: str
    arguments: str  # a JSON object, as text, so that numbers stay exactly as written


@dataclass(frozen=True)
class Message:
    role: Role
    text: str
    reasoning: str = ""
    name: str | None = None
    tool_call_id: str | None = None
    calls: tuple[ToolCall, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Conversation:
    messages: list[Message]
    tools: tuple[ToolSpec, ...] = ()
    tool_choice: Literal["none", "auto", "required"] = "auto"
    forced_tool: str | None = None  # with "required": exactly one call, to this tool
    parallel_calls: bool = True
    response_schema: Schema | None = None
    thinking: bool = False
    profile: TaskProfile = "general"
    template_variables: dict[str, Any] = field(default_factory=dict)
    sampling: Preset = field(default_factory=Preset)  # only what the request states
    stop: tuple[str, ...] = ()
    seed: int | None = None
    choices: int = 1
    logit_bias: dict[int, float] = field(default_factory=dict)
    ignore_eos: bool = False
    top_logprobs: int | None = None  # None reports no log probabilities at all
