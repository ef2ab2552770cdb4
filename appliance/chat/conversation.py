"""What a request in any dialect becomes."""

import re
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from appliance.engine.job import Chain, Segment
from appliance.models.tiers import Preset, TaskProfile

Role = Literal["system", "user", "assistant", "tool"]


Schema = dict[str, Any]


@dataclass(frozen=True)
class ToolSpec:
    name: str
    description: str
    parameters: Schema
    strict: bool = False  # then what a grammar cannot enforce is checked on the finished call

    def as_json(self) -> dict[str, Any]:
        """As templates expect it."""
        parameters = ({} if "type" in self.parameters else {"type": "object"}) | self.parameters
        parameters.setdefault("properties", {})  # last, so that the keys stay in the client's order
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


Medium = Literal["image", "audio", "video", "file"]
# Plain text, or what a projector made: the model's own tokens, or a segment.
Insert = str | list[int] | Segment

MARKER = re.compile(r"(ATTACHED[0-9a-f]{24})")


@dataclass(frozen=True)
class Attachment:
    """In a message's text, its marker stands for it. So a file's words are never taken for the user's."""

    medium: Medium
    source: str | bytes = field(repr=False)  # text is a URL, a data URI or base64
    place: str  # in the request, for errors
    name: str = ""
    coarse: bool = False  # a small picture will do
    marker: str = field(default_factory=lambda: f"ATTACHED{secrets.token_hex(12)}")


@dataclass(frozen=True)
class InputWarning:
    """Some of an attachment or of the tools was left out, or had to be guessed."""

    param: str  # its place in the request
    message: str


@dataclass(frozen=True)
class RawPrompt:
    """Goes to the model without a template, so it may spell control tokens."""

    content: str | Sequence[str | int]
    suffix: str = ""  # the model then writes what comes between


@dataclass(frozen=True)
class Infill:
    """A gap in a file, for a code model to fill. What does not fit the context is left out."""

    content: str  # what comes before it
    suffix: str
    files: tuple[tuple[str, str], ...] = ()  # the names and texts of others, the most useful last


@dataclass(frozen=True, kw_only=True)
class SamplingOptions:
    """How tokens are chosen, and when that ends."""

    preset: Preset = field(default_factory=Preset)  # only what the request states
    profile: TaskProfile = "general"  # whose preset supplies the rest
    chain: Chain | None = None
    seed: int | None = None
    choices: int = 1
    logit_bias: dict[int | str, float] = field(default_factory=dict)  # a text stands for each of its tokens
    adapter_scales: dict[int, float] = field(default_factory=dict)  # that it expects, if any, by index
    reuses_cache: bool = True
    top_logprobs: int | None = None  # None reports no log probabilities at all
    stop: tuple[str, ...] = ()
    ignore_eos: bool = False
    min_indent: int = 0  # a later line with less ends the reply
    line_seconds: float = 0  # after so long, the end of a line does


@dataclass(frozen=True)
class ToolOptions:
    """What the model may call, and whether it must."""

    specs: tuple[ToolSpec, ...] = ()
    choice: Literal["none", "auto", "required"] = "auto"
    forced: str | None = None  # with "required": exactly one call, to this tool
    parallel: bool = True
    shown_only: frozenset[str] = frozenset()  # tools that stay in the prompt, but may not be called
    unlisted: frozenset[str] = frozenset()  # the reverse: the model has learnt of these in another way

    @property
    def needs_another(self) -> bool:
        """A call is required, and none of these tools will do."""
        names = {spec.name for spec in self.specs}
        return self.choice == "required" and (self.forced not in names if self.forced else not names)


@dataclass(frozen=True, kw_only=True)
class OutputFormat:
    """The shape of a reply: its thinking, and what its text must follow."""

    schema: Schema | None = None
    grammar: str = ""  # GBNF
    thinking: bool = False
    thinking_budget: int | None = None  # in tokens; None leaves it to the model's setting
    budget_message: str = ""  # ends thinking that is cut short
    template_variables: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Conversation:
    """Messages with their attachments, and the three things that say how to answer them."""

    messages: list[Message]
    attachments: tuple[Attachment, ...] = ()
    inserts: dict[str, list[Insert]] = field(default_factory=dict)  # by marker, once they have been read
    warnings: tuple[InputWarning, ...] = ()
    prefill: str = ""  # how the reply begins
    raw: tuple[RawPrompt | Infill, ...] = ()  # instead of messages; each gets its own choices
    dropped: int = 0  # how many old messages made way

    sampling: SamplingOptions = field(default_factory=SamplingOptions)
    tools: ToolOptions = ToolOptions()
    output: OutputFormat = field(default_factory=OutputFormat)

    @property
    def last_question(self) -> str:
        return next((message.text for message in reversed(self.messages) if message.role == "user"), "")

    def with_note(self, note: str) -> "Conversation":
        """After the user's last message, so that all before it stays cached."""
        messages = list(self.messages)
        if note and (users := [index for index, message in enumerate(messages) if message.role == "user"]):
            messages[users[-1]] = replace(messages[users[-1]], text=f"{messages[users[-1]].text}\n{note}")
        return replace(self, messages=messages)
