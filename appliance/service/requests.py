"""What a front end asks of the service."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Literal

from msgspec import Meta, Struct

from appliance.access.callers import Caller
from appliance.chat.conversation import Conversation, Message
from appliance.media.session import MediaState
from appliance.tools.tool import Family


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
    run_tools: bool = True
    trims: bool = False  # drops the oldest turns, where another request would be refused as too long
    token_type: str = "auto"
    end_user: str = ""
    media: MediaState = field(default_factory=lambda: MediaState(""))
    references: Sequence[MediaReference] = ()
    done: tuple[Message, ...] = ()  # how far a chat run had got
