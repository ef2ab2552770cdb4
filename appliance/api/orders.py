"""Who is asking for what, and what their work is given to run in."""

import re
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import AbstractAsyncContextManager, aclosing, asynccontextmanager, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal

from litestar import Request
from msgspec import Meta, Struct

from appliance.access.callers import Caller
from appliance.access.usage import Account
from appliance.api.activity import Tracked
from appliance.api.network import local_url
from appliance.api.services import Services, services_of
from appliance.chat.conversation import Conversation, Message
from appliance.chat.generate import Ticket
from appliance.chat.model import ChatModel
from appliance.media.choice import ModelChoice
from appliance.media.session import MediaSession, MediaState
from appliance.models.entry import ModelEntry
from appliance.tools.context import Seat, ToolContext
from appliance.tools.tool import Family


@dataclass(frozen=True, kw_only=True)
class Order:
    """A conversation, with who wants it answered and by which model."""

    caller: Caller
    model: str | None
    conversation: Conversation
    tool_family: Family | None = None  # None offers none of the server's tools
    run_tools: bool = True
    token_type: str = "auto"
    end_user: str = ""
    media: MediaState | None = None
    references: Sequence["MediaReference"] = ()
    done: tuple[Message, ...] = ()  # how far a chat run had got


class MediaReference(Struct):
    kind: Literal["image", "video", "audio"] | None = None
    url: str | None = None
    value: str | None = None
    data_uri: str | None = None


References = Annotated[list[MediaReference], Meta(max_length=64)]


async def upload_all(session: MediaSession, references: Sequence[MediaReference]) -> None:
    for index, given in enumerate(references):
        await session.upload(
            given.data_uri or given.url or given.value or "", f"media_references[{index}]", given.kind
        )


def media_state(request: Request[Any, Any, Any]) -> MediaState:
    """Links start with the address that this client used, unless the owner has set another."""
    host = request.headers.get("host", "")
    settings = services_of(request.scope).settings
    seen = (
        f"{request.scope['scheme']}://{host}"
        if re.fullmatch(r"[\w.:\[\]-]{1,255}", host)
        else local_url(settings)
    )
    return MediaState((settings.public_url or seen).rstrip("/"))


def media_session(services: Services, caller: Caller, state: MediaState) -> MediaSession:
    return MediaSession(services.studio, services.reader, caller.account, state)


@contextmanager
def metered(
    services: Services,
    caller: Caller,
    model: str,
    token_type: str = "auto",
    end_user: str = "",
    *,
    tokens: bool = True,
) -> Iterator[Tracked]:
    """Show a request in the monitor, and count what it uses however it ends."""
    services.usage.require(caller.key, "tokens", tokens)
    ticket = Ticket(caller.key.id, caller.key.private_cache)
    with services.activity.track(caller.key.name, model, ticket) as tracked:
        try:
            yield tracked
        finally:
            usage = ticket.usage
            services.usage.record(
                Account(ticket.key, model, token_type, end_user), usage.prompt_tokens, usage.completion_tokens
            )
            services.metrics.count(model, usage)


@asynccontextmanager
async def tool_context(
    services: Services,
    caller: Caller,
    entry: ModelEntry,
    ticket: Ticket,
    media: MediaState,
    token_type: str = "auto",
) -> AsyncIterator[ToolContext]:
    def lease(wanted: ModelEntry) -> AbstractAsyncContextManager[ChatModel]:
        caller.require_model(wanted.id)
        services.usage.require(caller.key, "tokens", 1)
        return services.models.lease(wanted, ticket.key, ChatModel)

    async with aclosing(Seat(entry, lease)) as seat:
        yield ToolContext(
            seat=seat,
            ticket=ticket,
            choice=ModelChoice(await services.models.catalogue(), caller),
            reader=services.reader,
            media=media_session(services, caller, media),
            spending=partial(
                services.usage.spending, caller.key, Account(ticket.key, "tools", token_type, "")
            ),
        )
