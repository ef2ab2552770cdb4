"""The one path from a conversation to its events. A front end writes them."""

import asyncio
import logging
from collections.abc import AsyncGenerator
from contextlib import AsyncExitStack, aclosing
from dataclasses import dataclass, replace

from appliance.access.tool_rules import ToolRules
from appliance.chat.chat_model import ChatModel, Turn
from appliance.chat.events import ChoiceEvent, Event, Started
from appliance.chat.prompting.tool_names import PlainNames
from appliance.chat.reply.generate import RequestState, generate_all
from appliance.media.input.reader import Reader
from appliance.service.admission import Admission
from appliance.service.models.model_service import ModelService
from appliance.service.replying.reply_request import ReplyRequest
from appliance.service.replying.stages import approval, attachments
from appliance.service.replying.stages.recording import Recorder
from appliance.service.replying.stages.server_tools import Offer, ServerTools
from appliance.service.waiting_turns import WaitingTurns
from appliance.tools.turn_history import without_history

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Replies:
    models: ModelService
    admission: Admission
    recorder: Recorder
    reader: Reader
    server_tools: ServerTools
    waiting: WaitingTurns
    rules: ToolRules

    async def reply(self, request: ReplyRequest) -> AsyncGenerator[Event]:
        caller, request = request.caller, approval.resumed(self.waiting, request)
        async with AsyncExitStack() as held:
            hold, hold_async = held.enter_context, held.enter_async_context
            # Admit
            entry = await self.models.for_request(request.model, caller)
            tracked = hold(self.admission.metered(caller, entry.id, request.token_type, request.end_user))
            state, lease = tracked.request_state, await hold_async(self.admission.model_lease(caller, entry))
            # Record
            record = hold(self.recorder.replay_record(request, entry.id, state))
            # Name the caller's tools plainly
            names = PlainNames(request.conversation.tools.specs)
            request = replace(request, conversation=names.applied(request.conversation))
            # Read attachments
            conversation = await attachments.read(self.reader, self.models, request, lease)
            # Offer the server's tools
            offer = await hold_async(self.server_tools.offer(request, conversation, lease, state))
            # Render
            model = await lease.acquire()
            turns = await asyncio.to_thread(model.prepare_all, offer.conversation.with_note(offer.note))
            # Commit, since nothing else can refuse it now
            await self.admission.reserve(caller, state, turns)
            await approval.spend(self.waiting, self.rules, request, offer.tools if offer.loop else [])
            # Generate
            events = await hold_async(aclosing(self._events(request, model, offer, turns, state)))
            started = _started(request, model, turns[0], state)
            if record:
                record.begin(started, offer.tools)
            yield started
            async for event in events:
                self.admission.answered(tracked)
                event = names.restored(event)
                if record:
                    record.add(event)
                yield event

    def _events(
        self, request: ReplyRequest, model: ChatModel, offer: Offer, turns: list[Turn], state: RequestState
    ) -> AsyncGenerator[ChoiceEvent]:
        if offer.loop:
            rounds = offer.loop.run(turns[0], list(request.done))
            rounds = rounds if request.keeps_calls else without_history(rounds)
            events = self.recorder.with_workflow(request, state, offer.tools, rounds)
        else:
            events = generate_all(model, turns, state)
        if offer.conversation.raw:
            return events
        return model.read_ahead.after(events, offer.conversation, turns[0].prompt, state.jobs, state.account)


def _started(request: ReplyRequest, model: ChatModel, turn: Turn, state: RequestState) -> Started:
    name, context, dropped = model.entry.id, model.engine.context_size, turn.conversation.dropped
    if dropped:  # clients show no headers, so the owner is told
        message = "A chat of %s outgrew the context of %s, %d tokens, and lost its oldest turns."
        log.warning(message, request.caller.key.name, name, context)
    started = Started(name, state.usage, turn.sampling, state.jobs, model.vocabulary.pieces, context)
    return replace(started, truncated=turn.truncated, dropped=dropped, warnings=turn.conversation.warnings)
