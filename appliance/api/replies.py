"""The one path from a conversation to its events, whatever dialect it came in."""

import time
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass

from appliance.access.callers import Caller
from appliance.access.usage import Account
from appliance.api.services import Services
from appliance.chat.conversation import Conversation
from appliance.chat.events import Event, Started, Usage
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


async def reply(services: Services, order: Order) -> AsyncGenerator[Event]:
    arrived: float | None = time.monotonic()
    entry = services.catalogue.installed(order.model)
    order.caller.require_model(entry.id)
    key = order.caller.key.id
    usage = Usage()
    async with services.pool.lease(entry, key) as model:
        # A token may end up in a browser, so it never makes the server act.
        policy = ToolPolicy(
            order.tool_family, order.run_tools and not order.caller.by_token, order.caller.may_run
        )
        loop = ToolLoop(ToolContext(model, key, usage), services.tools)
        stream = await loop.start(order.conversation, policy)
        try:
            yield Started(entry.id, usage)
            async with aclosing(stream) as events:
                async for event in events:
                    if arrived is not None:
                        services.metrics.first_token.labels(entry.id).observe(time.monotonic() - arrived)
                        arrived = None
                    yield event
        finally:
            account = Account(key, entry.id, order.token_type, order.end_user)
            services.usage.record(account, usage.prompt_tokens, usage.completion_tokens)
            services.metrics.count(entry.id, usage)
