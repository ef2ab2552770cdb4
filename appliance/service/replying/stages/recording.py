"""Keeps a turn for replay, and the tools that it ran as a workflow."""

import logging
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing, contextmanager
from dataclasses import dataclass

from appliance.chat.events import ChoiceEvent, Finished, Recorded, ToolRan
from appliance.chat.reply.generate import RequestState
from appliance.errors import ApplianceError
from appliance.runs.replay.replay_store import ReplayStore
from appliance.runs.replay.turn_record import TurnRecord
from appliance.runs.runner import Runner
from appliance.runs.workflows.from_chat import record_workflow
from appliance.runs.workflows.state import links
from appliance.service.replying.reply_request import ReplyRequest
from appliance.store.settings import Settings
from appliance.tools.routing.tool_search import FIND_TOOLS
from appliance.tools.tool import ServerTool

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recorder:
    settings: Settings
    replays: ReplayStore
    runner: Runner

    @contextmanager
    def replay_record(
        self, request: ReplyRequest, model: str, state: RequestState
    ) -> Iterator[TurnRecord | None]:
        state.chat_id, state.stored = request.chat_id, request.store
        state.private |= not request.store
        if not self.settings.record_replays or not request.store or request.caller.key.private_cache:
            yield None
            return
        record, failure = TurnRecord(request.conversation, model, request.chat_id), None
        try:
            yield record
        except Exception as error:
            failure = error
            raise
        finally:
            if self.settings.record_replays and state.stored:  # either may have changed meanwhile
                self.replays.record(request.caller.account, record, failure)

    async def with_workflow(
        self,
        request: ReplyRequest,
        state: RequestState,
        offered: list[ServerTool],
        events: AsyncGenerator[ChoiceEvent],
    ) -> AsyncGenerator[ChoiceEvent]:
        caller, media, tools = request.caller, request.media, {tool.spec.name: tool for tool in offered}
        inherited, results = len(media.results), []
        async with aclosing(events):
            async for event in events:
                if isinstance(event, ToolRan) and event.result["tool"] != FIND_TOOLS:
                    results.append(event.result)
                elif isinstance(event, Finished) and results and state.stored:
                    units = [
                        tools[each["tool"]].units(each["params"]) if each["ok"] else 0 for each in results
                    ]
                    try:
                        run = await record_workflow(
                            self.runner, caller, results, media, inherited, units, request.chat_id
                        )
                    except ApplianceError as error:  # the reply matters more than its record
                        log.error("A workflow was not recorded. %s", error)
                    else:
                        yield Recorded(links(run, media.base_url))
                yield event
