"""Offers the server's own tools to a conversation."""

import asyncio
from dataclasses import dataclass, replace
from functools import partial

from appliance.chat.chat_model import ChatModel
from appliance.chat.conversation import Conversation
from appliance.chat.lease import ModelLease
from appliance.chat.reply.generate import RequestState
from appliance.errors import Forbidden
from appliance.service.replying.reply_request import ReplyRequest
from appliance.service.replying.stages import approval
from appliance.service.replying.tool_contexts import tool_context, upload_all
from appliance.service.services import Services
from appliance.tools.leave import Leave
from appliance.tools.loop import ToolLoop
from appliance.tools.router import ToolPolicy, candidates, fitting
from appliance.tools.tool import ServerTool
from appliance.tools.tool_context import ToolContext


@dataclass(frozen=True)
class Offer:
    tools: list[ServerTool]
    conversation: Conversation  # with them
    shown: Conversation  # and with a note on the media that they can work on
    loop: ToolLoop | None  # None leaves their calls to the client


def _refuse_server_tools(request: ReplyRequest) -> None:
    conversation = request.conversation
    own, forced = {tool.name for tool in conversation.tools}, conversation.forced_tool
    needs_ours = conversation.tool_choice == "required" and (forced not in own if forced else not own)
    if needs_ours or request.references:
        raise Forbidden("A guest's key cannot use the server's tools.")


async def gather(
    services: Services, request: ReplyRequest, lease: ModelLease, state: RequestState
) -> ToolContext | None:
    """Takes in the media that tools may use, before the model is loaded. None skips this stage."""
    conversation = request.conversation
    if request.caller.key.guest:
        _refuse_server_tools(request)
        return None
    if not (request.tool_family or request.references or conversation.tool_choice == "required"):
        return None
    context = await tool_context(services, request.caller, lease, state, request.media, request.token_type)
    await upload_all(context.media, request.references)
    if request.tool_family:
        context.media.unread = [each for each in conversation.attachments if each.medium != "file"]
        await context.media.recall(m.text for m in conversation.messages if m.role == "assistant")
    leave = Leave(services.tool_rules, request.caller, request.answer, request.always_asks)
    return replace(context, asked=conversation.last_question, leave=leave)


async def offer(
    services: Services,
    request: ReplyRequest,
    context: ToolContext,
    conversation: Conversation,
    model: ChatModel,
) -> Offer | None:
    # A token may end up in a browser, so it never makes the server act.
    executes = request.run_tools and not request.caller.by_token
    by_default = request.caller.key.built_in_tools
    policy = ToolPolicy(
        request.tool_family,
        request.asks_for_tools,
        by_default,
        executes,
        request.caller.may_run,
        request.wants_tool,
    )
    if tools := await candidates(services.tools, policy, conversation, model.knows_tools, context):
        so_far = replace(conversation, messages=[*conversation.messages, *request.done])
        tools = await asyncio.to_thread(fitting, tools, so_far, model)
    if not tools:
        return None
    if conversation.tool_choice == "required" and conversation.tools and not conversation.forced_tool:
        # That means one of the caller's. Taking ours out of the prompt for one turn would lose the cache.
        conversation = replace(conversation, shown_only=frozenset(tool.spec.name for tool in tools))
    conversation = replace(conversation, tools=(*conversation.tools, *(tool.spec for tool in tools)))
    note = context.media.inventory() if any(tool.makes or tool.needs_media for tool in tools) else ""
    hold = partial(approval.hold, services, request)
    rounds = min(services.tools.max_rounds, request.max_rounds or services.tools.max_rounds)
    loop = ToolLoop(context, model, tools, rounds, hold) if executes else None
    return Offer(tools, conversation, conversation.with_note(note), loop)
