"""POST /v1/messages and /v1/messages/count_tokens, and HEAD /api/hello"""

import secrets
from collections import Counter
from collections.abc import Iterator
from typing import Any

import msgspec
from litestar import head
from litestar.response.base import ASGIResponse

from appliance.api.anthropic.errors import error_body
from appliance.api.anthropic.request import MessageRequest
from appliance.api.anthropic.web_blocks import web_blocks
from appliance.api.http.body import read_body
from appliance.api.http.delivery import Outcome, Reply, Writer, sse
from appliance.api.http.routes import PUBLIC, ApiRequest, Json, action
from appliance.api.shared.blocks import Block, Blocks, Change
from appliance.api.shared.user_agents import usual_profile
from appliance.chat.events import Event, Started, ToolRan
from appliance.service.problems import Problem
from appliance.service.replying.reply_request import ReplyRequest
from appliance.tools.browsing import FETCH, SEARCH

_STOP_REASONS = {"stop": "end_turn", "length": "max_tokens", "tool_calls": "tool_use"}
_DELTAS = {
    "text": ("text_delta", "text"),
    "reasoning": ("thinking_delta", "thinking"),
    "call": ("input_json_delta", "partial_json"),
}
# Clients drop thinking that has none. Nothing checks it here.
_SIGNATURE = "unsigned"


def _event(kind: str, **fields: Any) -> bytes:
    return sse({"type": kind, **fields}, kind)


def _content(block: Block) -> Json:
    if block.item:
        return block.item
    if block.call:
        arguments = msgspec.Raw(block.text.encode() or b"{}")
        return {"type": "tool_use", "id": block.call.id, "name": block.call.name, "input": arguments}
    if block.kind == "reasoning":
        return {"type": "thinking", "thinking": block.text, "signature": _SIGNATURE * block.closed}
    return {"type": "text", "text": block.text}


def _delta(block: Block, text: str) -> bytes:
    kind, name = _DELTAS[block.kind]
    return _event("content_block_delta", index=block.index, delta={"type": kind, name: text})


def _changed(change: Change) -> bytes:
    step, block = change
    if step == "open" and "input" in block.item:  # clients read it only from the deltas
        delta = {
            "type": "input_json_delta",
            "partial_json": msgspec.json.encode(block.item["input"]).decode(),
        }
        start = _event("content_block_start", index=block.index, content_block=block.item | {"input": {}})
        return start + _event("content_block_delta", index=block.index, delta=delta)
    if step == "open":
        return _event("content_block_start", index=block.index, content_block=_content(block))
    if step == "add":
        return _delta(block, block.pieces[-1])
    signature = {"type": "signature_delta", "signature": _SIGNATURE}
    signed = _event("content_block_delta", index=block.index, delta=signature) * (block.kind == "reasoning")
    return signed + _event("content_block_stop", index=block.index)


class _MessageWriter(Writer[Event]):
    def __init__(self) -> None:
        self._blocks = Blocks()
        self._begun = False
        self._web_uses = Counter[str]()

    def _take(self, event: Event) -> Iterator[Change]:
        if not isinstance(event, ToolRan):
            yield from self._blocks.take(event)
            return
        self._web_uses[event.result["tool"]] += event.result["ok"]
        for block in web_blocks(event.result):
            yield from self._blocks.take_item(block)

    def _ending(self) -> Json:
        finished = self._blocks.finished
        reason = finished and ("stop_sequence" if finished.stop else _STOP_REASONS[finished.reason])
        return {"stop_reason": reason, "stop_sequence": finished and finished.stop}

    def _usage(self) -> Json:
        usage, uses = self._blocks.started.usage, self._web_uses
        web = {f"{name}_requests": uses[name] for name in (SEARCH, FETCH)}
        return ({"server_tool_use": web} if uses else {}) | {
            "input_tokens": usage.prompt_tokens - usage.cached_tokens,
            "cache_read_input_tokens": usage.cached_tokens,
            "cache_creation_input_tokens": 0,
            "output_tokens": usage.completion_tokens,
        }

    def _message(self) -> Json:
        return {
            "id": f"msg_{secrets.token_hex(12)}",
            "type": "message",
            "role": "assistant",
            "model": self._blocks.started.model,
            "content": [_content(block) for block in self._blocks.all],
            "usage": self._usage(),
        } | self._ending()

    def _opening(self) -> bytes:
        begun, self._begun = self._begun, True
        return b"" if begun else _event("message_start", message=self._message())

    def keep_alive(self) -> bytes:
        """Not `ping`, which the SDKs drop, and in spite of which Claude Code hangs up."""
        if block := self._blocks.open:
            return _delta(block, "")
        # No tokens, since some clients add up the usage of these events. The last one has it all.
        nothing = {"stop_reason": None, "stop_sequence": None}
        return self._opening() + _event("message_delta", delta=nothing, usage={"output_tokens": 0})

    def frames(self, event: Event) -> bytes:
        # Held until the first output, when the size of the prompt and of its cached part are known.
        opening = b"" if isinstance(event, Started) else self._opening()
        return opening + b"".join(map(_changed, self._take(event)))

    def last_frames(self, problem: Problem | None) -> bytes:
        if problem:
            return sse(error_body(problem), "error")
        return _event("message_delta", delta=self._ending(), usage=self._usage()) + _event("message_stop")

    def whole(self, events: list[Event]) -> Json:
        for event in events:
            list(self._take(event))
        return self._message()


async def _reply_request(request: ApiRequest) -> tuple[ReplyRequest, bool]:
    body = await read_body(request, MessageRequest)
    # Claude Code asks for these by name, for its subagents and titles, whatever model it was given.
    name = body.model or ""
    means_default = name.startswith("claude-") and not (await request.services.models.catalogue()).knows(name)
    wanted = ReplyRequest(
        caller=request.user,
        model=None if means_default else body.model,
        conversation=body.conversation(usual_profile(request)),
        web=body.web,
        end_user=body.metadata.user_id,
    )
    return wanted, body.stream


@action("/v1/messages", uploads=True, body=MessageRequest, reply=Json, streams=True)
async def create_message(request: ApiRequest) -> ASGIResponse:
    """Answer a conversation, as Anthropic's API does."""
    wanted, stream = await _reply_request(request)
    return Reply(request.services.replies.reply(wanted), _MessageWriter(), stream=stream)


@action("/v1/messages/count_tokens", uploads=True, body=MessageRequest, reply=Json)
async def count_tokens(request: ApiRequest) -> ASGIResponse:
    """The size of the prompt that this request would make."""
    wanted, _ = await _reply_request(request)

    async def work() -> Json:
        return {"input_tokens": await request.services.previews.count_prompt(wanted)}

    return Outcome(work)


@head("/api/hello", opt={PUBLIC: True})
async def hello() -> None:
    """Claude Code opens its connection with this, and sends no key."""
