"""POST /v1/chat/completions"""

from typing import get_args

from litestar.response.base import ASGIResponse

from appliance.api.http.body import read_body
from appliance.api.http.delivery import Reply
from appliance.api.http.routes import ApiRequest, action
from appliance.api.openai.chat_audio import SpokenChatWriter
from appliance.api.openai.chat_reply import ChatCompletion, ChatWriter
from appliance.api.openai.chat_request import ChatRequest, TokenType
from appliance.api.openai.speech import voice_name
from appliance.api.openai.tool_types import custom_names
from appliance.api.shared.user_agents import usual_profile
from appliance.errors import InvalidRequest
from appliance.media.input.sources import blamed_on
from appliance.service.replying.reply_request import ReplyRequest


def reply_request(request: ApiRequest, body: ChatRequest) -> ReplyRequest:
    token_type = body.token_type or request.headers.get("x-token-type", "auto").lower()
    if token_type not in get_args(TokenType):
        choices = ", ".join(get_args(TokenType))
        raise InvalidRequest(f"The X-Token-Type header must be one of {choices}.", param="token_type")
    conversation = body.conversation(usual_profile(request))
    return ReplyRequest(
        caller=request.user,
        model=body.model,
        conversation=conversation,
        tool_family=None if conversation.output.grammar else body.tool_family,
        asks_for_tools=body.asks_for_tools,
        assists=body.sogni_tools == "auto",
        web=body.web,
        run_tools=body.sogni_tool_execution is not False,
        keeps_calls=body.return_tool_messages,
        approval=body.tool_approval,
        token_type=token_type,
        end_user=body.user,
        store=body.store,
        chat_id=body.chat_id,
        media=request.media_state(),
        references=body.media_references or body.api_media_references,
    )


@action(
    "/v1/chat/completions", guests=True, uploads=True, body=ChatRequest, reply=ChatCompletion, streams=True
)
async def create_chat_completion(request: ApiRequest) -> ASGIResponse:
    """Answer a conversation, whole or as server-sent events."""
    body = await read_body(request, ChatRequest)
    wanted = reply_request(request, body)
    writer = ChatWriter(
        body.n,
        body.logprobs,
        body.stream_options.include_usage,
        body.figures(),
        legacy=bool(body.functions),
        custom_tools=custom_names(body.tools),
    )
    if audio := body.speech():
        with blamed_on("audio"):
            name = voice_name(audio.voice)
            voice = await request.services.speech.voice_for(request.user, None, name, audio.language)
        events = request.services.speech.read_aloud(
            request.user, voice, audio.form, request.services.replies.reply(wanted)
        )
        return Reply(events, SpokenChatWriter(writer, audio.form), stream=body.stream)
    return Reply(request.services.replies.reply(wanted), writer, stream=body.stream)
