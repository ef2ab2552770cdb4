"""What a server-side tool is."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import aclosing
from dataclasses import dataclass, field
from typing import Any, Literal

from appliance.chat.conversation import Conversation, Message, Schema, ToolSpec
from appliance.chat.events import Finished, Text
from appliance.chat.generate import Ticket, generate
from appliance.chat.model import ChatModel
from appliance.models.tiers import Preset

Family = Literal["creative-tools", "creative-agent"]
ErrorType = Literal[
    "PARAMETER_INVALID", "MODEL_UNAVAILABLE", "PROVIDER_TIMEOUT", "PERMISSION_REQUIRED", "UNKNOWN_ERROR"
]


class ToolFailure(Exception):
    """Becomes a typed result that the model reads; the request goes on."""

    def __init__(self, error_type: ErrorType, message: str, *, retryable: bool = False) -> None:
        super().__init__(message)
        self.error_type = error_type
        self.retryable = retryable


@dataclass(frozen=True)
class Outcome:
    message: str  # what the model reads
    details: dict[str, Any] = field(default_factory=dict)  # for the client


@dataclass(frozen=True)
class ToolContext:
    """The request that a tool runs in."""

    model: ChatModel
    ticket: Ticket

    async def write(
        self, system: str, request: str, max_tokens: int, schema: Schema | None = None
    ) -> tuple[str, bool]:
        """The loaded model's answer, and whether it is whole."""
        conversation = Conversation(
            messages=[Message("system", system), Message("user", request)],
            sampling=Preset(max_tokens=max_tokens),
            response_schema=schema,
        )
        turn = await asyncio.to_thread(self.model.prepare, conversation)
        async with aclosing(generate(self.model, turn, self.ticket)) as stream:
            events = [event async for event in stream]
        text = "".join(event.text for event in events if isinstance(event, Text))
        return text.strip(), Finished("length") not in events


@dataclass(frozen=True, kw_only=True)
class ServerTool:
    spec: ToolSpec  # as the model sees it
    run: Callable[[dict[str, Any], ToolContext], Awaitable[Outcome]]
    # A built-in tool has a family. The owner's has a source: its table in tools.toml, which keys are granted.
    family: Family | None = None
    source: str | None = None
    full_schema: Schema | None = None  # where `spec` leaves out what a grammar cannot enforce
    timeout: float | None = None
    destructive: bool = False
    intent: tuple[str, ...] = ()
    # Whether its message becomes the reply, with no further round.
    answers: Literal["never", "when_forced", "always"] = "never"
