"""Holds a turn whose call lacks leave, and takes it up again with the person's answer."""

import json
from dataclasses import replace

from appliance.access.tool_rules import ToolRules
from appliance.chat.conversation import Message, ToolCall
from appliance.errors import Conflict, InvalidRequest
from appliance.service.replying.reply_request import ReplyRequest
from appliance.service.waiting_turns import WaitingTurn, WaitingTurns
from appliance.tools.leave import Answer, keep_rule, require_may_answer
from appliance.tools.tool import ServerTool


def _after_question(messages: list[Message]) -> int:
    return max((index + 1 for index, message in enumerate(messages) if message.role == "user"), default=0)


def hold(waiting: WaitingTurns, request: ReplyRequest, call: ToolCall, done: list[Message]) -> None:
    if not request.is_run:
        messages = request.conversation.messages
        followers = len(messages) - _after_question(messages)
        turn = WaitingTurn(
            call, tuple(done), request.media, followers, request.caller.account, request.chat_id
        )
        waiting.hold(request.caller.key.id, turn)


def resumed(waiting: WaitingTurns, request: ReplyRequest) -> ReplyRequest:
    """The request as the waiting turn had got. What the client repeats of that turn gives way to our own."""
    if not (approval := request.approval):
        return request
    require_may_answer(request.caller, approval)
    turn = waiting.find(request.caller.key.id, approval.tool_call_id)
    messages, asked = request.conversation.messages, turn.call
    for call in (call for message in messages for call in message.calls if call.id == asked.id):
        if (call.name, json.loads(call.arguments)) != (asked.name, json.loads(asked.arguments)):
            raise InvalidRequest("An answer is for the call as the model made it, and this one was changed.")
    messages = messages[: _after_question(messages) + turn.followers] or messages[:1]
    conversation = replace(request.conversation, messages=messages)
    answer = Answer(asked, approval.approve, approval.reason)
    return replace(
        request, conversation=conversation, done=turn.done, media=turn.media, references=(), answer=answer
    )


async def spend(
    waiting: WaitingTurns, rules: ToolRules, request: ReplyRequest, runnable: list[ServerTool]
) -> None:
    """The last step before the turn goes on, so that a request that is refused keeps its answer."""
    if request.approval and request.answer:
        name = request.answer.call.name
        if not (tool := next((tool for tool in runnable if tool.spec.name == name), None)):
            raise Conflict(f"{name} is not on offer to this request, so the call was not run.")
        waiting.release(request.caller.key.id, request.approval.tool_call_id)
        await keep_rule(rules, request.caller, request.approval, tool)
