"""Writes events as a chat completion."""

import secrets
import time
from collections.abc import Container
from typing import Any

from msgspec import UNSET, Struct, UnsetType, to_builtins

from appliance.api.http.delivery import Writer, sse
from appliance.api.http.errors import error_body
from appliance.api.openai.tool_types import CalledFunction, WireCall
from appliance.api.shared.citations import Citations
from appliance.api.shared.timings import StreamFigures, Timings, timings
from appliance.chat.conversation import InputWarning, Message
from appliance.chat.events import (
    AsksLeave,
    Called,
    Dispatching,
    Event,
    Finished,
    Reasoning,
    Recorded,
    Started,
    Text,
    TokenLogprobs,
    ToolHistory,
    ToolProgress,
    ToolRan,
    Usage,
    as_message,
)
from appliance.service.problems import Problem

_IMPOSSIBLE = -9999.0  # JSON has no infinity


class TopLogprob(Struct):
    token: str
    logprob: float
    bytes: list[int]


class Logprob(TopLogprob):
    top_logprobs: list[TopLogprob]


class Logprobs(Struct):
    content: list[Logprob]
    refusal: None = None


class ReplyAudio(Struct):
    id: str
    data: bytes
    transcript: str
    expires_at: int


class ReplyMessage(Struct):
    role: str = "assistant"
    content: str | None = ""
    reasoning_content: str | UnsetType = UNSET
    tool_calls: list[WireCall] | UnsetType = UNSET
    function_call: CalledFunction | UnsetType = UNSET
    audio: ReplyAudio | UnsetType = UNSET
    annotations: list[dict[str, Any]] | UnsetType = UNSET


class Choice(Struct):
    index: int
    message: ReplyMessage
    logprobs: Logprobs | None
    finish_reason: str


class TokenUsage(Struct):
    prompt_tokens: int
    completion_tokens: int
    total_tokens: int
    prompt_tokens_details: dict[str, int]
    completion_tokens_details: dict[str, int]


class ChatCompletion(Struct, kw_only=True):
    id: str
    object: str = "chat.completion"
    created: int
    model: str
    choices: list[Choice]
    usage: TokenUsage
    timings: Timings
    sogni_tool_results: list[dict[str, Any]] | UnsetType = UNSET
    tool_messages: list[dict[str, Any]] | UnsetType = UNSET
    tool_approval_request: dict[str, Any] | UnsetType = UNSET
    creative_workflows: list[dict[str, Any]] | UnsetType = UNSET
    input_warnings: list[InputWarning] | UnsetType = UNSET


def _spelled(piece: bytes, logprob: float) -> tuple[str, float, list[int]]:
    return piece.decode(errors="replace"), min(max(logprob, _IMPOSSIBLE), 0.0), list(piece)


def wire_logprobs(logprobs: list[TokenLogprobs]) -> Logprobs:
    return Logprobs(
        [
            Logprob(*_spelled(o.piece, o.logprob), [TopLogprob(*_spelled(*top)) for top in o.top])
            for o in logprobs
        ]
    )


def wire_usage(usage: Usage) -> TokenUsage:
    return TokenUsage(
        usage.prompt_tokens,
        usage.completion_tokens,
        usage.prompt_tokens + usage.completion_tokens,
        {"cached_tokens": usage.cached_tokens},
        {"reasoning_tokens": usage.reasoning_tokens},
    )


def _wire_message(message: Message) -> dict[str, Any]:
    """As a request has it."""
    optional = {
        "reasoning_content": message.reasoning,
        "tool_calls": [WireCall.of(call) for call in message.calls],
        "tool_call_id": message.tool_call_id,
    }
    return {"role": message.role, "content": message.text} | {k: v for k, v in optional.items() if v}


def _last_round(events: list[Event]) -> list[dict[str, Any]]:
    """What was said after the last result."""
    start = max(index for index, event in enumerate(events) if isinstance(event, ToolHistory))
    said = as_message([event for event in events[start:] if isinstance(event, Text | Reasoning)])
    return [_wire_message(Message("assistant", said.text.lstrip(), said.reasoning))] if said.text else []


def _streamed_choice(index: int, delta: dict[str, Any], **fields: Any) -> dict[str, Any]:
    return {"index": index, "delta": delta, "logprobs": None, "finish_reason": None} | fields


class ChatWriter(Writer[Event]):
    def __init__(
        self,
        choices: int,
        logprobs: bool,
        include_usage: bool,
        figures: StreamFigures,
        *,
        legacy: bool = False,
        custom_tools: Container[str] = (),
    ) -> None:
        """`legacy` answers a request that had `functions`."""
        self._legacy = legacy
        self._custom_tools = custom_tools
        self._figures = figures
        self._choices = range(choices)
        self._unfinished = set(self._choices)
        self._calls = [0] * choices
        self._logprobs = logprobs
        self._include_usage = include_usage
        self._id = f"chatcmpl-{secrets.token_hex(12)}"
        self._created = int(time.time())
        self._started = Started("", Usage())
        self._citations, self._said = Citations(), list[str]()  # tools run only for a single choice

    def keep_alive(self) -> bytes:
        """Qwen Code counts only chunks, and hangs up after four minutes without one."""
        return self.delta(min(self._unfinished), {}) if self._unfinished else super().keep_alive()

    def quiet_seconds(self) -> float | None:
        return self._figures.quiet_seconds

    def _reason(self, reason: str) -> str:
        return "function_call" if self._legacy and reason == "tool_calls" else reason

    def _annotations(self, text: str) -> list[dict[str, Any]]:
        return [{"type": "url_citation", "url_citation": each} for each in self._citations.within(text)]

    def frames(self, event: Event) -> bytes:
        match event:
            case Text(text, logprobs, choice):
                self._said.append(text)
                return self.delta(
                    choice, {"content": text}, logprobs=wire_logprobs(logprobs) if logprobs else None
                )
            case Reasoning(text, choice):
                return self.delta(choice, {"reasoning_content": text})
            case Called(call, choice) if self._legacy:
                return self.delta(choice, {"function_call": WireCall.of(call).function})
            case Called(call, choice):
                index = self._calls[choice]
                self._calls[choice] += 1
                whole = to_builtins(WireCall.of(call, self._custom_tools))
                return self.delta(choice, {"tool_calls": [{"index": index} | whole]})
            case ToolRan(result, choice):
                self._citations.take(result)
                return self._chunk([_streamed_choice(choice, {})], sogni_tool_results=[result])
            case ToolHistory(messages, choice):
                return self._chunk(
                    [_streamed_choice(choice, {})], tool_messages=[*map(_wire_message, messages)]
                )
            case ToolProgress(call, done, choice):
                progress = {"tool": call.name, "tool_call_id": call.id, "progress": done or 0}
                return self._chunk([_streamed_choice(choice, {})], sogni_tool_progress=progress)
            case AsksLeave(_, request, choice):
                return self._chunk([_streamed_choice(choice, {})], tool_approval_request=request)
            case Recorded(workflow, choice):
                return self._chunk([_streamed_choice(choice, {})], creative_workflows=[workflow])
            case Dispatching():
                return b""
            case Finished(reason, choice):
                self._unfinished.discard(choice)
                cited = self._annotations("".join(self._said))
                last = self.delta(choice, {"annotations": cited}) if cited else b""
                return last + self.delta(choice, {}, finish_reason=self._reason(reason))
            case Started():
                self._started = event
                roles = (_streamed_choice(choice, {"role": "assistant"}) for choice in self._choices)
                warnings = {"input_warnings": event.warnings} if event.warnings else {}
                return b"".join(self._chunk([role], **warnings) for role in roles)

    def last_frames(self, problem: Problem | None) -> bytes:
        last = b""
        if problem:
            last = sse(error_body(problem))
        elif self._include_usage:
            last = self._chunk([], usage=wire_usage(self._started.usage), timings=timings(self._started.jobs))
        return last + b"data: [DONE]\n\n"

    def delta(self, choice: int, delta: dict[str, Any], **fields: Any) -> bytes:
        figures = self._figures.fields(self._started.jobs, choice, last="finish_reason" in fields)
        return self._chunk([_streamed_choice(choice, delta, **fields)], **figures)

    def _chunk(self, choices: list[dict[str, Any]], **fields: Any) -> bytes:
        chunk = {
            "id": self._id,
            "object": "chat.completion.chunk",
            "created": self._created,
            "model": self._started.model,
            "choices": choices,
        }
        return sse(chunk | ({"usage": None} if self._include_usage else {}) | fields)

    def whole(self, events: list[Event]) -> ChatCompletion:
        by_choice: list[list[Event]] = [[] for _ in self._choices]
        for event in events:
            if isinstance(event, Started):
                self._started = event
            else:
                by_choice[event.choice].append(event)
        history = next((e.messages for e in reversed(events) if isinstance(e, ToolHistory)), [])
        return ChatCompletion(
            id=self._id,
            created=self._created,
            model=self._started.model,
            choices=[self._choice(index, own) for index, own in enumerate(by_choice)],
            usage=wire_usage(self._started.usage),
            timings=timings(self._started.jobs),
            sogni_tool_results=[event.result for event in events if isinstance(event, ToolRan)] or UNSET,
            tool_messages=[*map(_wire_message, history), *_last_round(events)] if history else UNSET,
            tool_approval_request=next((e.request for e in events if isinstance(e, AsksLeave)), UNSET),
            creative_workflows=[event.workflow for event in events if isinstance(event, Recorded)] or UNSET,
            input_warnings=[*self._started.warnings] or UNSET,
        )

    def _choice(self, index: int, events: list[Event]) -> Choice:
        texts = [event for event in events if isinstance(event, Text)]
        calls = [WireCall.of(event.call, self._custom_tools) for event in events if isinstance(event, Called)]
        message = ReplyMessage(
            content="".join(text.text for text in texts) or (None if calls else ""),
            tool_calls=calls or UNSET,
            reasoning_content="".join(event.text for event in events if isinstance(event, Reasoning))
            or UNSET,
        )
        for event in events:
            if isinstance(event, ToolRan):
                self._citations.take(event.result)
        message.annotations = self._annotations(message.content or "") or UNSET
        if self._legacy and calls:
            message.function_call, message.tool_calls = calls[0].function, UNSET
        tokens = [each for text in texts for each in text.logprobs or ()]
        logprobs = wire_logprobs(tokens) if self._logprobs else None
        reason = next(event.reason for event in events if isinstance(event, Finished))
        return Choice(index, message, logprobs, self._reason(reason))
