"""/v1/responses"""

import asyncio
from dataclasses import replace
from typing import Any

import msgspec
from litestar import Response, delete, get
from litestar.params import FromPath
from litestar.response.base import ASGIResponse

from appliance.api.http.body import read_body
from appliance.api.http.delivery import Outcome, Reply
from appliance.api.http.routes import ApiRequest, action
from appliance.api.responses.request import InputItem, ResponseRequest
from appliance.api.responses.writer import ResponseWriter
from appliance.chat.conversation import Conversation
from appliance.errors import NotFound
from appliance.service.replying.reply_request import ReplyRequest
from appliance.store.responses import ResponseStore

_ONE = "/v1/responses/{response_id:str}"


class _Output(msgspec.Struct):
    output: list[InputItem]


def _items(
    store: ResponseStore, owner: str, body: ResponseRequest
) -> tuple[list[InputItem], list[InputItem]]:
    """Those of the earlier responses, and this one's own."""
    earlier, own = [], []
    for inputs, response in store.chain(owner, body.previous_response_id):
        earlier += msgspec.json.decode(inputs, type=list[InputItem])
        earlier += msgspec.json.decode(response, type=_Output).output
    for index, item in enumerate(body.items):
        if not item.is_reference:
            own.append(item)
        elif response_with := store.holding(owner, item.id or ""):
            own += [
                kept for kept in msgspec.json.decode(response_with, type=_Output).output if kept.id == item.id
            ]
        else:
            raise NotFound(f"No stored response has the item {item.id!r:.80}.", param=f"input[{index}]")
    return earlier, own


def _reply_request(request: ApiRequest, body: ResponseRequest, conversation: Conversation) -> ReplyRequest:
    servers = body.mcp_servers()
    servers.require_granted(request.user, request.services.tools.sources)
    return ReplyRequest(
        caller=request.user,
        model=body.model,
        conversation=conversation,
        tool_family="creative-tools" if servers.by_label else None,
        asks_for_tools=False,
        web=body.web(),
        wants_tool=servers.offers,
        always_asks=servers.always_asks,
        max_rounds=body.max_tool_calls,
        approval=body.approval(),
        media=request.media_state(),
        end_user=body.safety_identifier or body.user,
        store=body.store,
    )


@action("/v1/responses", uploads=True, body=ResponseRequest, reply=dict[str, Any], streams=True)
async def create_response(request: ApiRequest) -> ASGIResponse:
    """Answer a list of items, by the Open Responses specification."""
    services, body = request.services, await read_body(request, ResponseRequest)
    store, owner = services.responses, request.user.account
    earlier, own = await asyncio.to_thread(_items, store, owner, body)

    async def save(response: dict[str, Any]) -> None:
        await asyncio.to_thread(store.save, owner, own, response)

    writer = ResponseWriter(body, save)
    wanted = replace(_reply_request(request, body, body.as_conversation(earlier, own)), chat_id=writer.id)
    return Reply(services.replies.reply(wanted), writer, stream=body.stream)


async def input_tokens(request: ApiRequest, wanted: ReplyRequest) -> dict[str, Any]:
    return {
        "object": "response.input_tokens",
        "input_tokens": await request.services.previews.count_prompt(wanted),
    }


@action("/v1/responses/input_tokens", uploads=True, body=ResponseRequest, reply=dict[str, Any])
async def count_response_tokens(request: ApiRequest) -> ASGIResponse:
    """The size of the prompt that this request would make."""
    body = await read_body(request, ResponseRequest)
    items = await asyncio.to_thread(_items, request.services.responses, request.user.account, body)
    wanted = _reply_request(request, body, body.as_conversation(*items))
    return Outcome(lambda: input_tokens(request, wanted))


@get(_ONE, opt={"reply": dict[str, Any]})
async def get_response(request: ApiRequest, response_id: FromPath[str]) -> Response[bytes]:
    """A response that this key stored."""
    stored = await asyncio.to_thread(request.services.responses.get, request.user.account, response_id)
    return Response(stored, media_type="application/json")


@delete(_ONE, status_code=200)
async def delete_response(request: ApiRequest, response_id: FromPath[str]) -> dict[str, Any]:
    """Delete a stored response. Later ones that build on it can no longer be continued."""
    await request.services.eraser.chat("responses", request.user.account, response_id)
    return {"id": response_id, "object": "response", "deleted": True}
