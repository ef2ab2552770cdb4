"""The one path from a conversation to its events, whatever dialect it came in."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Iterator
from contextlib import aclosing, asynccontextmanager, contextmanager
from dataclasses import dataclass

from appliance.access.callers import Caller
from appliance.access.usage import Account
from appliance.api.activity import Tracked
from appliance.api.services import Services
from appliance.chat.conversation import Conversation
from appliance.chat.events import Event, Started
from appliance.chat.generate import Ticket
from appliance.chat.model import ChatModel
from appliance.media.choice import ModelChoice
from appliance.media.reader import require_senses
from appliance.models.entry import ModelEntry
from appliance.tools.loop import ToolLoop
from appliance.tools.router import ToolPolicy
from appliance.tools.tool import Family, ToolContext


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


@contextmanager
def metered(
    services: Services, caller: Caller, model: str, token_type: str = "auto", end_user: str = ""
) -> Iterator[Tracked]:
    """Show a request in the monitor, and count what it uses however it ends."""
    ticket = Ticket(caller.key.id, caller.key.private_cache)
    with services.activity.track(caller.key.name, model, ticket) as tracked:
        try:
            yield tracked
        finally:
            services.usage.record(
                Account(ticket.key, model, token_type, end_user),
                ticket.usage.prompt_tokens,
                ticket.usage.completion_tokens,
            )
            services.metrics.count(model, ticket.usage)


@asynccontextmanager
async def _ready(
    services: Services, order: Order, entry: ModelEntry
) -> AsyncIterator[tuple[ChatModel, Conversation]]:
    """The loaded model, and the conversation with its attachments read."""
    conversation, key = order.conversation, order.caller.key
    choice = ModelChoice(services.models.latest, order.caller)
    if conversation.attachments:
        await asyncio.to_thread(require_senses, conversation, entry, choice)
    async with services.models.lease(entry, key.id, ChatModel) as model:
        yield (
            model,
            await services.reader.read(conversation, model, choice, key.id if key.private_cache else None),
        )


async def reply(services: Services, order: Order) -> AsyncGenerator[Event]:
    caller = order.caller
    entry = await services.models.for_request(order.model, caller)
    # A token may end up in a browser, so it never makes the server act.
    policy = ToolPolicy(order.tool_family, order.run_tools and not caller.by_token, caller.may_run)
    with metered(services, caller, entry.id, order.token_type, order.end_user) as tracked:
        async with _ready(services, order, entry) as (model, conversation):
            loop = ToolLoop(ToolContext(model, tracked.ticket), services.tools)
            async with aclosing(await loop.start(conversation, policy)) as events:
                yield Started(entry.id, tracked.ticket.usage, loop.sampling)
                async for event in events:
                    if tracked.first_token is None:
                        services.metrics.first_token.labels(entry.id).observe(
                            services.activity.answered(tracked)
                        )
                    yield event


async def count_prompt(services: Services, order: Order) -> int:
    entry = await services.models.for_request(order.model, order.caller)
    async with _ready(services, order, entry) as (model, conversation):
        return len((await asyncio.to_thread(model.prompt, conversation)).tokens)
