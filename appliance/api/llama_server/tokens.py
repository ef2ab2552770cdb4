"""POST /tokenize, /detokenize, /apply-template and /v1/chat/completions/input_tokens"""

from dataclasses import replace
from typing import Any

from litestar.response.base import ASGIResponse
from msgspec import Struct, field

from appliance.api.http.body import read_body
from appliance.api.http.delivery import Outcome
from appliance.api.http.routes import ApiRequest, action
from appliance.api.openai.chat import reply_request
from appliance.api.openai.chat_request import ChatRequest
from appliance.api.responses.handlers import input_tokens
from appliance.api.shared.prompts import MEDIA_MARKER
from appliance.chat.prompting.tokenizing import token_runs
from appliance.engine.llama.model import Vocabulary
from appliance.errors import TooLarge, invalid
from appliance.service.replying.reply_request import ReplyRequest

MAX_TOKENS = 1 << 20


class TokenizeRequest(Struct, kw_only=True):
    model: str | None = None
    content: str | list[str | int] = ""
    add_special: bool = False
    parse_special: bool = True
    with_pieces: bool = False


class Piece(Struct):
    id: int
    piece: str | list[int]  # its bytes, if they are not whole characters


class Tokens(Struct):
    tokens: list[int | Piece]


class DetokenizeRequest(Struct, kw_only=True):
    model: str | None = None
    tokens: list[int] = field(default_factory=list)


class Detokenized(Struct):
    content: str


class AppliedTemplate(Struct):
    prompt: str


def _known(vocabulary: Vocabulary, tokens: list[int], place: str) -> list[int]:
    if not all(0 <= token < vocabulary.size for token in tokens):
        raise invalid(place, f"This model's token ids are 0 to {vocabulary.size - 1}.")
    return tokens


def _piece(vocabulary: Vocabulary, token: int) -> Piece:
    try:
        return Piece(token, vocabulary.pieces[token].decode())
    except UnicodeDecodeError:
        return Piece(token, [*vocabulary.pieces[token]])


# Clients count each message of a chat by itself, so these two have the higher limit of embeddings.
@action("/tokenize", vectors=True, body=TokenizeRequest, reply=Tokens)
async def tokenize(request: ApiRequest) -> ASGIResponse:
    """A text's token ids."""
    body = await read_body(request, TokenizeRequest)
    parts = [body.content] if isinstance(body.content, str) else body.content

    def split(vocabulary: Vocabulary) -> Tokens:
        tokens: list[int] = []
        for part in parts:
            if isinstance(part, int):
                tokens += _known(vocabulary, [part], "content")
                continue
            for _, run in token_runs(vocabulary, part, controls=body.parse_special):
                tokens += run
                if len(tokens) > MAX_TOKENS:
                    raise TooLarge(f"The text has over {MAX_TOKENS} tokens.", param="content")
        if body.add_special and parts and isinstance(parts[0], str):
            before, after = vocabulary.frame()
            tokens = before + tokens + after
        if not body.with_pieces:
            return Tokens([*tokens])
        pieces = {token: _piece(vocabulary, token) for token in {*tokens}}
        return Tokens([pieces[token] for token in tokens])

    return Outcome(lambda: request.services.previews.with_vocabulary(request.user, body.model, split))


@action("/detokenize", vectors=True, body=DetokenizeRequest, reply=Detokenized)
async def detokenize(request: ApiRequest) -> ASGIResponse:
    """The text that token ids spell."""
    body = await read_body(request, DetokenizeRequest)

    def spell(vocabulary: Vocabulary) -> Detokenized:
        return Detokenized(
            vocabulary.spell(_known(vocabulary, body.tokens, "tokens")).decode(errors="replace")
        )

    return Outcome(lambda: request.services.previews.with_vocabulary(request.user, body.model, spell))


async def _to_render(request: ApiRequest) -> ReplyRequest:
    """Nothing is generated, so the prompt need not open a reply."""
    body = await read_body(request, ChatRequest)
    opens_reply = body.add_generation_prompt or body.continue_final_message
    body.add_generation_prompt = True
    wanted = reply_request(request, body)
    conversation = wanted.conversation
    if not opens_reply:
        variables = conversation.output.template_variables | {"add_generation_prompt": False}
        conversation = replace(
            conversation, output=replace(conversation.output, template_variables=variables)
        )
    return replace(wanted, conversation=conversation)


@action("/apply-template", uploads=True, body=ChatRequest, reply=AppliedTemplate)
async def apply_template(request: ApiRequest) -> ASGIResponse:
    """The prompt that a chat completion would make, with the server's tools."""
    wanted = await _to_render(request)

    async def work() -> AppliedTemplate:
        return AppliedTemplate(await request.services.previews.prompt_text(wanted, MEDIA_MARKER))

    return Outcome(work)


@action(
    "/v1/chat/completions/input_tokens", guests=True, uploads=True, body=ChatRequest, reply=dict[str, Any]
)
async def count_chat_tokens(request: ApiRequest) -> ASGIResponse:
    """The size of that prompt."""
    wanted = await _to_render(request)
    return Outcome(lambda: input_tokens(request, wanted))
