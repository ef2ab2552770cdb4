"""The one path from a conversation to its events, whatever dialect it came in."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass

from appliance.access.callers import Caller
from appliance.access.usage import Account
from appliance.api.services import Services
from appliance.chat.conversation import Conversation
from appliance.chat.events import Event, Started
from appliance.chat.generate import Ticket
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
    caller = order.caller
    entry = await services.models.for_request(order.model, caller)
    ticket = Ticket(caller.key.id, caller.key.private_cache)
    # A token may end up in a browser, so it never makes the server act.
    policy = ToolPolicy(order.tool_family, order.run_tools and not caller.by_token, caller.may_run)
    with services.activity.track(caller.key.name, entry.id, ticket) as tracked:
        async with services.models.lease(entry, ticket.key) as model:
            stream = await ToolLoop(ToolContext(model, ticket), services.tools).start(
                order.conversation, policy
            )
            try:
                yield Started(entry.id, ticket.usage)
                async with aclosing(stream) as events:
                    async for event in events:
                        if tracked.first_token is None:
                            services.metrics.first_token.labels(entry.id).observe(
                                services.activity.answered(tracked)
                            )
                        yield event
            finally:
                usage = ticket.usage
                account = Account(ticket.key, entry.id, order.token_type, order.end_user)
                services.usage.record(account, usage.prompt_tokens, usage.completion_tokens)
                services.metrics.count(entry.id, usage)
