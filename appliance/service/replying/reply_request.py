"""What a front end asks of the service."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Literal

from msgspec import Meta, Struct

from appliance.access.callers import Caller
from appliance.chat.conversation import Conversation, Message
from appliance.media.session import MediaState
from appliance.tools.browsing import WebLimits
from appliance.tools.leave import Answer, Approval, ToolIdentity
from appliance.tools.tool import Family, ServerTool


class MediaReference(Struct):
    kind: Literal["image", "video", "audio"] | None = None
    url: str | None = None
    value: str | None = None
    data_uri: str | None = None


References = Annotated[list[MediaReference], Meta(max_length=64)]


@dataclass(frozen=True, kw_only=True)
class ReplyRequest:
    """A conversation, with who wants it answered and by which model."""

    caller: Caller
    model: str | None
    conversation: Conversation
    tool_family: Family | None = None  # None offers none of the server's tools
    asks_for_tools: bool = True  # otherwise it gets built-in ones only where something makes media
    assists: bool = False  # it gets whichever built-in ones its chat calls for, and the web's
    web: Mapping[str, WebLimits] = field(default_factory=dict)  # the web tools that it names
    run_tools: bool = True
    keeps_calls: bool = False  # it is told its turn's ToolHistory, and will send that back
    trims: bool = False  # drops the oldest turns, where another request would be refused as too long
    token_type: str = "auto"
    end_user: str = ""
    media: MediaState = field(default_factory=lambda: MediaState(""))
    references: Sequence[MediaReference] = ()
    wants_tool: Callable[[ServerTool], bool] = lambda _tool: True
    always_asks: Callable[[ToolIdentity], bool] = lambda _tool: False  # even where there is leave
    max_rounds: int | None = None  # of calls, if fewer than the owner allows
    approval: Approval | None = None  # from the client, for a turn that waits
    is_run: bool = False  # a chat run, which keeps its own place while it waits
    done: tuple[Message, ...] = ()  # how far the turn had got
    answer: Answer | None = None  # to the call at which it stopped
    store: bool = True  # False keeps all of it off the disk, but for the files that tools make
    chat_id: str = ""  # deleting that saved chat or response deletes this turn's records
