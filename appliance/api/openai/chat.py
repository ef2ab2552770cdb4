"""POST /v1/chat/completions"""

from typing import get_args

from litestar import post
from litestar.response.base import ASGIResponse

from appliance.api.body import read_body
from appliance.api.delivery import Reply
from appliance.api.gate import UPLOADS, ApiRequest
from appliance.api.openai.chat_reply import ChatCompletion, ChatWriter
from appliance.api.openai.chat_request import ChatRequest, TokenType
from appliance.api.orders import Order, media_state
from appliance.api.replies import reply
from appliance.api.services import services_of
from appliance.errors import InvalidRequest


@post(
    "/v1/chat/completions",
    status_code=200,
    opt={UPLOADS: True, "body": ChatRequest, "reply": ChatCompletion, "streams": True},
)
async def create_chat_completion(request: ApiRequest) -> ASGIResponse:
    """Answer a conversation, whole or as server-sent events."""
    body = await read_body(request, ChatRequest)
    token_type = body.token_type or request.headers.get("x-token-type", "auto").lower()
    if token_type not in get_args(TokenType):
        choices = ", ".join(get_args(TokenType))
        raise InvalidRequest(f"The X-Token-Type header must be one of {choices}.", param="token_type")
    order = Order(
        caller=request.user,
        model=body.model,
        conversation=body.conversation(),
        tool_family=body.tool_family,
        run_tools=body.sogni_tool_execution,
        token_type=token_type,
        end_user=body.user,
        media=media_state(request),
        references=body.media_references or body.api_media_references,
    )
    writer = ChatWriter(body.n, body.logprobs, body.stream_options.include_usage)
    return Reply(reply(services_of(request.scope), order), writer, stream=body.stream)
