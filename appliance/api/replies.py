"""The one path from a conversation to its events, whatever dialect it came in."""

import asyncio
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass

from appliance.access.callers import Caller
from appliance.access.usage import Account
from appliance.api.services import Services
from appliance.chat.conversation import Conversation
from appliance.chat.events import Event, Started, Usage
from appliance.chat.generate import generate
from appliance.chat.merge import merge


@dataclass(frozen=True, kw_only=True)
class Order:
    """A conversation, with who wants it answered and by which model."""

    caller: Caller
    model: str | None
    conversation: Conversation
    token_type: str = "auto"
    end_user: str = ""


async def reply(services: Services, order: Order) -> AsyncGenerator[Event]:
    arrived: float | None = time.monotonic()
    entry = services.catalogue.installed(order.model)
    order.caller.require_model(entry.id)
    key = order.caller.key.id
    usage = Usage()
    async with services.pool.lease(entry, key) as model:
        turn = await asyncio.to_thread(model.prepare, order.conversation)
        choices = [generate(model, turn, key, usage, index) for index in range(order.conversation.choices)]
        try:
            yield Started(entry.id, usage)
            async with aclosing(merge(choices)) as events:
                async for event in events:
                    if arrived is not None:
                        services.metrics.first_token.labels(entry.id).observe(time.monotonic() - arrived)
                        arrived = None
                    yield event
        finally:
            account = Account(key, entry.id, order.token_type, order.end_user)
            services.usage.record(account, usage.prompt_tokens, usage.completion_tokens)
            services.metrics.count(entry.id, usage)
