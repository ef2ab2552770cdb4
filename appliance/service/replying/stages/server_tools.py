"""Offers the server's own tools to a conversation."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace
from functools import partial

from appliance.chat.conversation import Conversation
from appliance.chat.lease import ModelLease
from appliance.chat.reply.generate import RequestState
from appliance.errors import Forbidden
from appliance.service.deletion.eraser import Eraser
from appliance.service.replying.reply_request import ReplyRequest
from appliance.service.replying.stages import approval
from appliance.service.replying.tool_contexts import ToolContexts, upload_all
from appliance.service.waiting_turns import WaitingTurns
from appliance.tools.leave import Leave
from appliance.tools.loop import ToolLoop
from appliance.tools.registry import Registry
from appliance.tools.router import ToolPolicy, candidates, fitting
from appliance.tools.tool import ServerTool
from appliance.tools.tool_context import ToolContext


@dataclass(frozen=True)
class Offer:
    conversation: Conversation  # with the tools
    tools: list[ServerTool] = field(default_factory=list)
    note: str = ""  # on the media that they can work on
    loop: ToolLoop | None = None  # None leaves their calls to the client


@dataclass(frozen=True)
class ServerTools:
    registry: Registry
    contexts: ToolContexts
    waiting: WaitingTurns
    eraser: Eraser

    @asynccontextmanager
    async def offer(
        self, request: ReplyRequest, conversation: Conversation, lease: ModelLease, state: RequestState
    ) -> AsyncIterator[Offer]:
        """Without `store`, the assets that were made of the request's files for tools go when it ends."""
        is_needed = request.references or conversation.tools.needs_another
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
        return replace(context, asked=conversation.last_question, leave=leave)

    async def _offer(self, request: ReplyRequest, conversation: Conversation, context: ToolContext) -> Offer:
        caller, model = request.caller, await context.lease.acquire()
        # A token may end up in a browser, so it never makes the server act.
        executes = request.run_tools and not caller.by_token
        policy = ToolPolicy(
            request.tool_family,
            request.asks_for_tools,
            caller.key.built_in_tools,
            executes,
            caller.may_run,
            request.wants_tool,
        )
        if tools := await candidates(
            self.registry, policy, conversation, model.abilities.knows_tools, context
        ):
            so_far = replace(conversation, messages=[*conversation.messages, *request.done])
            tools = await asyncio.to_thread(fitting, tools, so_far, model)
        if not tools:
            return Offer(conversation)
        own, ours = conversation.tools, [tool.spec for tool in tools]
        if own.choice == "required" and own.specs and not own.forced:
            # That means one of the caller's. Taking ours out of the prompt for one turn would lose the cache.
            own = replace(own, shown_only=frozenset(spec.name for spec in ours))
        note = context.media.inventory() if any(tool.makes or tool.needs_media for tool in tools) else ""
        rounds = min(self.registry.max_rounds, request.max_rounds or self.registry.max_rounds)
        hold = partial(approval.hold, self.waiting, request)
        loop = ToolLoop(context, model, tools, rounds, hold) if executes else None
        return Offer(replace(conversation, tools=replace(own, specs=(*own.specs, *ours))), tools, note, loop)
