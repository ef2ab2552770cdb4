"""Keeps a turn for replay, and the tools that it ran as a workflow."""

import logging
from collections.abc import AsyncGenerator, AsyncIterator, Iterator
from contextlib import aclosing, asynccontextmanager, contextmanager

from appliance.chat.events import ChoiceEvent, Finished, Recorded, ToolRan
from appliance.chat.reply.generate import RequestState
from appliance.errors import ApplianceError
from appliance.runs.replay.turn_record import TurnRecord
from appliance.runs.workflows.from_chat import record_workflow
from appliance.runs.workflows.state import links
from appliance.service.replying.reply_request import ReplyRequest
from appliance.service.services import Services
from appliance.tools.tool import ServerTool

log = logging.getLogger(__name__)


@contextmanager
def replay_record(
    services: Services, request: ReplyRequest, model: str, state: RequestState
) -> Iterator[TurnRecord | None]:
    if not services.settings.record_replays or not request.store or request.caller.key.private_cache:
        yield None
        return
    record, failure = TurnRecord(request.conversation, model, request.chat_id), None
    try:
        yield record
    except Exception as error:
        failure = error
        raise
    finally:
        if services.settings.record_replays and state.stored:  # either may have changed meanwhile
            services.replays.record(request.caller.account, record, failure)


@asynccontextmanager
async def passing_uploads(
    services: Services, request: ReplyRequest, state: RequestState
) -> AsyncIterator[None]:
    """Without `store`, the assets that were made of its files for tools go when it ends."""
    try:
        yield
    finally:
        media = request.media
        if not state.stored and media.brought and not services.waiting_turns.needs(media):
            passing = {*media.brought} - {entry.id for entry in media.results}
            await services.eraser.uploads(request.caller.account, passing)


async def with_workflow(
    services: Services,
    request: ReplyRequest,
    state: RequestState,
    offered: list[ServerTool],
    events: AsyncGenerator[ChoiceEvent],
) -> AsyncGenerator[ChoiceEvent]:
    caller, media, tools = request.caller, request.media, {tool.spec.name: tool for tool in offered}
    inherited, results = len(media.results), []
    async with aclosing(events):
        async for event in events:
            if isinstance(event, ToolRan):
                results.append(event.result)
            elif isinstance(event, Finished) and results and state.stored:
                units = [tools[each["tool"]].units(each["params"]) if each["ok"] else 0 for each in results]
                try:
                    run = await record_workflow(
                        services.runner, caller, results, media, inherited, units, request.chat_id
                    )
                except ApplianceError as error:  # the reply matters more than its record
                    log.error("A workflow was not recorded. %s", error)
                else:
                    yield Recorded(links(run, media.base_url))
            yield event
