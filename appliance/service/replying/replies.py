"""The one path from a conversation to its events: admit, render, generate, parse. A front end writes them."""

import asyncio
import logging
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import replace

from appliance.chat.events import Event, Started
from appliance.chat.prompting.tool_names import PlainNames
from appliance.chat.reply.generate import generate_all
from appliance.service.admission import metered, model_lease, reserve
from appliance.service.replying.reply_request import ReplyRequest
from appliance.service.replying.stages import approval, attachments, recording, server_tools, trimming
from appliance.service.services import Services

log = logging.getLogger(__name__)


async def reply(services: Services, request: ReplyRequest) -> AsyncGenerator[Event]:
    caller, request = request.caller, approval.resumed(services, request)
    entry = await services.models.for_request(request.model, caller)
    with (
        metered(services, caller, entry.id, request.token_type, request.end_user) as tracked,
        recording.replay_record(services, request, entry.id, tracked.request_state) as record,
    ):
        state = tracked.request_state
        state.chat_id, state.stored = request.chat_id, request.store
        state.private |= not request.store
        names = PlainNames(request.conversation.tools)
        request = replace(request, conversation=names.applied(request.conversation))
        request = await attachments.identify(services, request)
        async with (
            recording.passing_uploads(services, request, state),
            model_lease(services, caller, entry) as lease,
        ):
            await attachments.check(services, request, entry)
            context = await server_tools.gather(services, request, lease, state)
            model = await lease.acquire()
            conversation = await trimming.read(services, request, model)
            offer = context and await server_tools.offer(services, request, context, conversation, model)

            turns = await asyncio.to_thread(model.prepare_all, offer.shown if offer else conversation)
            await reserve(services, caller, state, turns)
            await approval.spend(services, request, offer.tools if offer and offer.loop else [])
            if offer and offer.loop:
                rounds = offer.loop.run(turns[0], list(request.done))
                events = recording.with_workflow(services, request, state, offer.tools, rounds)
            else:
                events = generate_all(model, turns, state)
            if not conversation.raw:
                events = model.read_ahead.after(
                    events,
                    offer.conversation if offer else conversation,
                    turns[0].prompt,
                    state.jobs,
                    state.account,
                )

            async with aclosing(events):
                started = Started(entry.id, state.usage, turns[0].sampling, state.jobs)
                started.pieces, started.truncated = model.vocabulary.pieces, turns[0].truncated
                started.dropped, started.context = conversation.dropped, model.engine.context_size
                if started.dropped:  # clients show no headers, so the owner is told
                    log.warning(
                        "A chat of %s outgrew the context of %s, %d tokens, and lost its oldest turns.",
                        caller.key.name,
                        entry.id,
                        started.context,
                    )
                started.warnings = conversation.warnings
                if record:
                    record.begin(started, offer.tools if offer else [])
                yield started
                async for event in events:
                    if tracked.first_token is None:
                        seconds = services.activity.answered(tracked)
                        services.metrics.first_token.labels(entry.id).observe(seconds)
                    event = names.restored(event)
                    if record:
                        record.add(event)
                    yield event
