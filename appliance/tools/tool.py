"""What a server-side tool is."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from appliance.chat.conversation import Schema
from appliance.media.assets import Asset
from appliance.models.config import Task
from appliance.tools.leave import ToolIdentity
from appliance.tools.tool_context import ToolContext

Arguments = dict[str, Any]
Family = Literal["creative-tools", "creative-agent", "legacy"]
ErrorType = Literal[
    "PARAMETER_INVALID", "USER_INPUT_INCOMPLETE", "ASSET_NOT_FOUND", "MODEL_UNAVAILABLE", "PROVIDER_TIMEOUT",
    "GPU_WORKER_FAILED", "COST_LIMIT_EXCEEDED", "PERMISSION_REQUIRED", "USER_CANCELLED", "UNKNOWN_ERROR",
]  # fmt: skip
UNITS = {
    "free": 0,
    "image.standard": 1,
    "compose.standard": 1,
    "compose.ffmpeg": 1,
    "audio.standard": 3,
    "video.vendor.standard": 6,
    "video.premium": 8,
}


class ToolFailure(Exception):
    """Becomes a typed result that the model reads; the request goes on."""

    def __init__(self, error_type: ErrorType, message: str, *, retryable: bool = False) -> None:
        super().__init__(message)
        self.error_type = error_type
        self.retryable = retryable


def timed_out(name: str, seconds: float | None, may_have_acted: bool) -> ToolFailure:
    problem = f"{name} did not answer within {seconds} s." + " It may have acted." * may_have_acted
    return ToolFailure("PROVIDER_TIMEOUT", problem, retryable=not may_have_acted)


@dataclass(frozen=True)
class Outcome:
    message: str  # what the model reads
    details: dict[str, Any] = field(default_factory=dict)  # for the client
    assets: Sequence[Asset] = ()
    is_for_model: bool = False  # its pictures are what the model asked to see


Run = Callable[[Arguments, ToolContext], Awaitable[Outcome]]


@dataclass(frozen=True, kw_only=True)
class ServerTool(ToolIdentity):
    run: Run
    family: Family | None = None  # of a built-in tool
    full_schema: Schema | None = None  # where `spec` leaves out what a model need not be offered
    timeout: float | None = None
    # Whether its message becomes the reply, with no further round. "as_call" puts its details in a call.
    answers: Literal["never", "when_forced", "as_call", "always"] = "never"
    cost_class: str = "free"
    makes: str | None = None  # image, video or audio
    count: Callable[[Arguments], int] = lambda _arguments: 1  # how many it makes
    video_seconds: Callable[[Arguments], float] = lambda _arguments: 0  # of each, newly generated
    # It can run if some model does a task of each group. "vision" is a chat model that sees.
    needs: tuple[tuple[Task | Literal["vision"], ...], ...] = ()
    needs_media: bool = False
    only_here: bool = False  # a client that runs the family itself has no such tool

    @property
    def schema(self) -> Schema:
        return self.full_schema or self.spec.parameters

    @property
    def risk_level(self) -> str:
        return "destructive" if self.destructive else "safe" if self.cost_class == "free" else "paid"

    def units(self, arguments: Arguments) -> int:
        return UNITS[self.cost_class] * self.count(arguments)
