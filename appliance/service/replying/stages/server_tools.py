"""Offers the server's own tools to a conversation."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

from appliance.chat.conversation import Conversation, InputWarning
from appliance.chat.lease import ModelLease
from appliance.chat.reply.generate import RequestState
from appliance.errors import Forbidden
from appliance.service.deletion.eraser import Eraser
from appliance.service.replying.reply_request import ReplyRequest
from appliance.service.replying.stages import approval
from appliance.service.replying.tool_contexts import ToolContexts, upload_all
from appliance.service.waiting_turns import WaitingTurns
from appliance.tools.browsing import Browsing
from appliance.tools.leave import Leave
from appliance.tools.loop import ToolLoop
from appliance.tools.registry import Registry
from appliance.tools.router import ToolPolicy, candidates
from appliance.tools.routing.selection import Selection, select
from appliance.tools.routing.tool_search import Finds, finder, found_in, with_unlisted
from appliance.tools.tool import ServerTool
from appliance.tools.tool_context import ToolContext

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Offer:
    conversation: Conversation  # with the tools
    tools: list[ServerTool] = field(default_factory=list)  # whether or not the prompt lists them
    note: str = ""  # on the media that they can work on
    loop: ToolLoop | None = None  # None leaves their calls to the client


@dataclass(frozen=True)
class ServerTools:
    registry: Registry
    contexts: ToolContexts
    waiting: WaitingTurns
    eraser: Eraser
    finds: Finds = field(default_factory=Finds)

    @asynccontextmanager
    async def offer(
        self, request: ReplyRequest, conversation: Conversation, lease: ModelLease, state: RequestState
    ) -> AsyncIterator[Offer]:
        """Without `store`, the assets that were made of the request's files for tools go when it ends."""
        is_needed = request.references or request.web or conversation.tools.needs_another
        if is_needed and request.caller.key.guest:
            raise Forbidden("A guest's key cannot use the server's tools.")
        if request.caller.key.guest or not (is_needed or request.tool_family):
            yield Offer(conversation)
            return
        try:
            yield await self._offer(
                request, conversation, await self._context(request, conversation, lease, state)
            )
        finally:
            media = request.media
            if not state.stored and media.brought and not self.waiting.needs(media):
                passing = {*media.brought} - {entry.id for entry in media.results}
                await self.eraser.uploads(request.caller.account, passing)

    async def _context(
        self, request: ReplyRequest, conversation: Conversation, lease: ModelLease, state: RequestState
    ) -> ToolContext:
        context = await self.contexts.for_chat(
            request.caller, lease, state, request.media, request.token_type
        )
        await upload_all(context.media, request.references)
        if request.tool_family:
            context.media.unread = [each for each in conversation.attachments if each.medium != "file"]
            await context.media.recall(m.text for m in conversation.messages if m.role == "assistant")
        leave = Leave(self.contexts.rules, request.caller, request.answer, request.always_asks)
        browsing = Browsing(request.web, [*conversation.messages, *request.done])
        return replace(context, asked=conversation.last_question, leave=leave, browsing=browsing)

    async def _offer(self, request: ReplyRequest, conversation: Conversation, context: ToolContext) -> Offer:
        caller, model = request.caller, await context.lease.acquire()
        # A token may end up in a browser, so it never makes the server act.
        executes = request.run_tools and not caller.by_token
        policy = ToolPolicy(
            family=request.tool_family,
            asked=request.asks_for_tools,
            assists=request.assists,
            by_default=caller.key.built_in_tools,
            execute=executes,
            granted=caller.may_run,
            wanted=request.wants_tool,
            web=request.web,
        )
        possible = await candidates(self.registry, policy, conversation, model.abilities.knows_tools, context)
        if not possible.tools:
            return Offer(conversation)
        messages, own, size = conversation.messages, conversation.tools, model.engine.context_size
        chosen = await asyncio.to_thread(
            lambda: select(
                possible, messages, own, size, model.count_tokens, self.finds.of(caller.account, messages)
            )
        )
        if chosen.crowded_out:
            _tell_owner(model.entry.id, size, len(possible.tools))
            conversation = replace(conversation, warnings=(*conversation.warnings, _warning(chosen, size)))
        remember = partial(self.finds.add, caller.account, messages)
        search = [finder(chosen.searchable, remember)] if chosen.searchable else []
        if not (listed := [*chosen.listed, *search]):
            return Offer(conversation)
        found = found_in(messages)
        known = [t for t in chosen.searchable if not t.source] + [
            t for t in possible.tools if t.spec.name in found
        ]
        options = with_unlisted(replace(own, specs=(*own.specs, *(tool.spec for tool in listed))), known)
        if own.choice == "required" and own.specs and not own.forced:
            # That means one of the caller's. Taking ours out of the prompt for one turn would lose the cache.
            ours = {spec.name for spec in options.specs[len(own.specs) :]}
            options = replace(options, shown_only=frozenset(ours - request.web.keys()))
        note = context.media.inventory() if any(t.makes or t.needs_media for t in (*listed, *known)) else ""
        rounds = min(self.registry.max_rounds, request.max_rounds or self.registry.max_rounds)
        hold, tools = partial(approval.hold, self.waiting, request), [*possible.tools, *search]
        loop = ToolLoop(context, model, tools, rounds, hold) if executes else None
        return Offer(replace(conversation, tools=options), tools, note, loop)


def _warning(chosen: Selection, context: int) -> InputWarning:
    rest = "It can search for the rest." if chosen.searchable else "The rest were left out."
    problem = f"The server's tools do not all fit a context of {context:,} tokens"
    return InputWarning("tools", f"{problem}, so the model was shown those that suit the chat. {rest}")


@lru_cache(64)  # once will do
def _tell_owner(model: str, context: int, count: int) -> None:
    message = "The server's %d tools do not all fit the context of %s, %d tokens. Each chat is shown some."
    log.warning(message, count, model, context)
