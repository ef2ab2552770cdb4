"""The one path from a conversation to its events, whatever dialect it came in."""

import asyncio
import logging
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing, contextmanager

from appliance.api.orders import Order, metered, tool_context, upload_all
from appliance.api.services import Services
from appliance.chat.events import Event, Finished, Recorded, Started, ToolRan
from appliance.chat.generate import Ticket
from appliance.errors import ApplianceError
from appliance.media.reader import require_senses
from appliance.media.session import MediaState
from appliance.runs.recording import record_workflow
from appliance.runs.store import Json
from appliance.runs.turn_record import TurnRecord
from appliance.runs.workflow_state import links
from appliance.tools.context import ToolContext
from appliance.tools.loop import ToolLoop
from appliance.tools.router import ToolPolicy

log = logging.getLogger(__name__)


@contextmanager
def _replay(services: Services, order: Order, model: str) -> Iterator[TurnRecord]:
    turn, failure = TurnRecord(order.conversation, model), None
    try:
        yield turn
    except Exception as error:
        failure = error
        raise
    finally:
        if services.settings.record_replays and not order.caller.key.private_cache:
            services.replays.record(order.caller.account, turn, failure)


async def _gather_media(order: Order, context: ToolContext) -> None:
    conversation, session = order.conversation, context.media
    await upload_all(session, order.references)
    if order.tool_family:
        session.unread = [
            attachment for attachment in conversation.attachments if attachment.medium != "file"
        ]
        await session.recall(message.text for message in conversation.messages if message.role == "assistant")


async def reply(services: Services, order: Order) -> AsyncGenerator[Event]:
    caller, media = order.caller, order.media or MediaState("")
    entry = await services.models.for_request(order.model, caller)
    # A token may end up in a browser, so it never makes the server act.
    policy = ToolPolicy(order.tool_family, order.run_tools and not caller.by_token, caller.may_run)
    with (
        metered(services, caller, entry.id, order.token_type, order.end_user) as tracked,
        _replay(services, order, entry.id) as turn,
    ):
        async with tool_context(services, caller, entry, tracked.ticket, media, order.token_type) as context:
            if order.conversation.attachments:
                await asyncio.to_thread(require_senses, order.conversation, entry, context.choice)
            await _gather_media(order, context)
            loop, inherited, results = ToolLoop(context, services.tools), len(media.results), []
            async with aclosing(await loop.start(order.conversation, policy, order.done)) as events:
                turn.tools = loop.offered
                turn.hear(started := Started(entry.id, tracked.ticket.usage, loop.sampling))
                yield started
                async for event in events:
                    if tracked.first_token is None:
                        services.metrics.first_token.labels(entry.id).observe(
                            services.activity.answered(tracked)
                        )
                    turn.hear(event)
                    if isinstance(event, ToolRan):
                        results.append(event.result)
                    elif (
                        isinstance(event, Finished)
                        and results
                        and (kept := await _record(services, order, loop, results, inherited))
                    ):
                        yield kept
                    yield event


async def _record(
    services: Services, order: Order, loop: ToolLoop, results: list[Json], inherited: int
) -> Recorded | None:
    caller = order.caller
    media = order.media or MediaState("")
    tools = {tool.spec.name: tool for tool in loop.offered}
    units = [tools[result["tool"]].units(result["params"]) if result["ok"] else 0 for result in results]
    try:
        run = await record_workflow(
            services.runner, caller.account, caller.key.id, results, media, inherited, units
        )
    except ApplianceError as error:  # the reply matters more than its record
        log.error("A workflow was not recorded. %s", error)
        return None
    return Recorded(links(run, media.base_url))


async def count_prompt(services: Services, order: Order) -> int:
    entry = await services.models.for_request(order.model, order.caller)
    ticket = Ticket(order.caller.key.id, order.caller.key.private_cache)
    async with tool_context(services, order.caller, entry, ticket, MediaState("")) as context:
        await asyncio.to_thread(require_senses, order.conversation, entry, context.choice)
        model = await context.seat.take()
        return len(
            (await asyncio.to_thread(model.prompt, await context.read(order.conversation, model))).tokens
        )
