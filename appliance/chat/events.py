"""What a reply is made of. Dialects write these out, or fold them into one message."""

import operator
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field
from typing import Any, Literal

from appliance.chat.conversation import InputWarning, Message, ToolCall
from appliance.engine.job import Job, Sampling

FinishReason = Literal["stop", "length", "tool_calls"]


@dataclass
class Usage:
    """Counted while a reply runs, so that it is right even when the client leaves."""

    prompt_tokens: int = 0
    cached_tokens: int = 0
    completion_tokens: int = 0
    reasoning_tokens: int = 0

    def __add__(self, other: "Usage") -> "Usage":
        return Usage(*map(operator.add, astuple(self), astuple(other)))


@dataclass(slots=True)
class Started:
    """The first event. Whatever could refuse the request has had its say."""

    model: str
    usage: Usage
    sampling: Sampling | None = None  # with presets and limits applied
    jobs: Sequence[Job] = ()  # filled as they begin
    pieces: Sequence[bytes] = ()  # how the model spells each token
    context: int = 0
    truncated: bool = False  # some of an `Infill` was left out
    dropped: int = 0  # old messages that did not fit
    warnings: Sequence[InputWarning] = ()


@dataclass(slots=True)
class TokenLogprobs:
    piece: bytes
    logprob: float
    top: list[tuple[bytes, float]]
    ids: Sequence[int] = ()  # its own, then those of `top`


@dataclass(slots=True)
class Text:
    text: str
    logprobs: list[TokenLogprobs] | None = None
    choice: int = 0
    tokens: Sequence[int] = field(default=(), compare=False)  # all since the last text


@dataclass(slots=True)
class Reasoning:
    text: str
    choice: int = 0


@dataclass(slots=True)
class Called:
    """A whole call. One that is cut off never becomes an event."""

    call: ToolCall
    choice: int = 0


@dataclass(slots=True)
class Dispatching:
    """The model has called the server's tools. Nothing runs until the next event is asked for."""

    said: Message
    choice: int = 0


@dataclass(slots=True)
class ToolProgress:
    """None means that it is about to start."""

    call: ToolCall
    done: float | None
    choice: int = 0


@dataclass(slots=True)
class AsksLeave:
    """A call to the server's tool waits for a person's answer. It follows as `Called`, and the turn ends."""

    call: ToolCall
    request: dict[str, Any]  # what a client shows
    choice: int = 0


@dataclass(slots=True)
class Recorded:
    """The tools that ran are now a workflow."""

    workflow: dict[str, Any]
    choice: int = 0


@dataclass(slots=True)
class ToolRan:
    """The server ran a tool, or refused to."""

    result: dict[str, Any]
    choice: int = 0
    text: str = ""  # what the model reads


@dataclass(slots=True)
class ToolHistory:
    """The turn's calls and results so far, as the model reads them. It replaces any earlier one."""

    messages: list[Message]
    choice: int = 0


@dataclass(slots=True)
class Finished:
    reason: FinishReason
    choice: int = 0
    stop: str | None = None  # the stop string that ended it
    tokens: Sequence[int] = field(default=(), compare=False)  # all since the last text


ChoiceEvent = (
    Text
    | Reasoning
    | Called
    | Dispatching
    | AsksLeave
    | ToolProgress
    | ToolRan
    | ToolHistory
    | Recorded
    | Finished
)
Event = Started | ChoiceEvent


def as_message(events: list[ChoiceEvent]) -> Message:
    text = "".join(event.text for event in events if isinstance(event, Text))
    reasoning = "".join(event.text for event in events if isinstance(event, Reasoning))
    calls = tuple(event.call for event in events if isinstance(event, Called))
    return Message("assistant", text, reasoning, calls=calls)
