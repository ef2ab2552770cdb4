"""What a request in any dialect becomes."""

from dataclasses import dataclass, field
from typing import Any, Literal

from appliance.models.tiers import Preset, TaskProfile

Role = Literal["system", "user", "assistant", "tool"]


@dataclass(frozen=True)
class Message:
    role: Role
    text: str
    reasoning: str = ""
    name: str | None = None
    tool_call_id: str | None = None


@dataclass(frozen=True, kw_only=True)
class Conversation:
    messages: list[Message]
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
