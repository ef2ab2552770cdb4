"""POST /api/chat and /api/generate"""

import itertools
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing
from datetime import UTC, datetime

import msgspec
from litestar.response.base import ASGIResponse

from appliance.api.http.body import read_body
from appliance.api.http.delivery import Outcome, Reply, Writer
from appliance.api.http.routes import UPLOADS, ApiRequest, Json, action
from appliance.api.ollama.errors import error_body
from appliance.api.ollama.keep_alive import seconds_kept
from appliance.api.ollama.request import OllamaChat, OllamaGenerate
from appliance.api.openai.chat_reply import wire_logprobs
from appliance.chat.conversation import ToolCall
from appliance.chat.events import Called, Event, Finished, Reasoning, Started, Text, Usage
from appliance.errors import Forbidden
from appliance.service.problems import Problem
from appliance.service.replying.reply_request import ReplyRequest

DROPPED_HEADER = "x-dropped-messages"


class _LineWriter(Writer[Event]):
    media_type = b"application/x-ndjson"

    def __init__(self, body: OllamaChat | OllamaGenerate) -> None:
        self._body = body
        self._started, self._reason = Started(body.model or "", Usage()), "stop"
        self._calls = itertools.count()
        self._answer: list[str] = []
        self._arrived = self._loaded = self._first = time.monotonic_ns()

    def headers(self) -> dict[str, str]:
        return {DROPPED_HEADER: str(self._started.dropped)} if self._started.dropped else {}

    def keep_alive(self) -> bytes:
        return self.frames(Text(""))

    def _call(self, call: ToolCall) -> Json:
        arguments = msgspec.Raw(call.arguments.encode())
        return {
            "id": call.id,
            "function": {"index": next(self._calls), "name": call.name, "arguments": arguments},
        }

    def line(self, events: list[Event], reason: str | None = None) -> Json:
        texts = [event for event in events if isinstance(event, Text)]
        text = "".join(event.text for event in texts)
        optional = {
            "thinking": "".join(event.text for event in events if isinstance(event, Reasoning)),
            "tool_calls": [self._call(event.call) for event in events if isinstance(event, Called)],
        }
        said = {name: value for name, value in optional.items() if value}
        line: Json = {"model": self._body.model or self._started.model, "created_at": datetime.now(UTC)}
        if isinstance(self._body, OllamaChat):
            line["message"] = {"role": "assistant", "content": text} | said
        else:
            line |= {"response": text} | said
        if logprobs := [each for event in texts for each in event.logprobs or ()]:
            line["logprobs"] = wire_logprobs(logprobs).content
        return line | ({"done": True, "done_reason": reason} | self._figures() if reason else {"done": False})

    def _figures(self) -> Json:
        now, usage = time.monotonic_ns(), self._started.usage
        return {
            "total_duration": now - self._arrived,
            "load_duration": self._loaded - self._arrived,
            "prompt_eval_count": usage.prompt_tokens,
            "prompt_eval_duration": max(self._first - self._loaded, 1),
            "eval_count": usage.completion_tokens,
            "eval_duration": max(now - self._first, 1),
        }

    def observe(self, event: Event) -> Event:
        if isinstance(event, Started):
            self._started = event
            self._loaded = self._first = time.monotonic_ns()
        elif self._first == self._loaded:
            self._first = time.monotonic_ns()
        if isinstance(event, Text):
            self._answer.append(event.text)
        elif isinstance(event, Finished):
            self._reason = "length" if event.reason == "length" else "stop"
        return event

    def frames(self, event: Event) -> bytes:
        return (
            b"" if isinstance(event, Started | Finished) else msgspec.json.encode(self.line([event])) + b"\n"
        )

    def last_frames(self, problem: Problem | None) -> bytes:
        return msgspec.json.encode(error_body(problem) if problem else self.whole([])) + b"\n"

    def whole(self, events: list[Event]) -> Json:
        body, line = self._body, self.line(events, self._reason)
        answer, dropped = "".join(self._answer), self._started.dropped
        if isinstance(body, OllamaGenerate) and (context := body.next_context(answer, dropped)):
            line["context"] = context
        return line


def _answer(request: ApiRequest, body: OllamaChat | OllamaGenerate) -> ASGIResponse:
    services, writer, kept = request.services, _LineWriter(body), seconds_kept(body.keep_alive)

    async def load() -> Json:
        entry = await services.models.installed(body.model)
        if "chat" in entry.tasks:  # game mode may have a stand-in for it
            entry = await services.models.for_request(body.model, request.user)
        request.user.require_model(entry.id)
        if kept == 0:
            if not request.user.is_owner:
                raise Forbidden("Others may be using this model, so only the owner's key unloads it.")
            await services.models.pool.unload(
                lambda resident: resident.entry.id == entry.id and not resident.requests
            )
        else:
            await services.models.load(entry.id)
        services.models.keep(entry.id, kept, request.user)
        return writer.line([], "unload" if kept == 0 else "load")

    async def timed(wanted: ReplyRequest) -> AsyncGenerator[Event]:
        model = ""
        try:
            async with aclosing(services.replies.reply(wanted)) as events:
                async for event in events:
                    model = event.model if isinstance(event, Started) else model
                    yield writer.observe(event)
        finally:
            services.models.keep(model, kept, request.user)

    if not (conversation := body.conversation()):
        return Outcome(load)
    wanted = ReplyRequest(
        caller=request.user, model=body.model, conversation=conversation, trims=body.truncate
    )
    return Reply(timed(wanted), writer, stream=body.stream)


_LINES = {UPLOADS: True, "reply": Json, "streams": "application/x-ndjson"}


@action("/api/chat", body=OllamaChat, **_LINES)
async def ollama_chat(request: ApiRequest) -> ASGIResponse:
    """Answer a conversation, as Ollama does. With no messages, load the model."""
    return _answer(request, await read_body(request, OllamaChat))


@action("/api/generate", body=OllamaGenerate, **_LINES)
async def ollama_generate(request: ApiRequest) -> ASGIResponse:
    """Answer one prompt. With none, load the model."""
    return _answer(request, await read_body(request, OllamaGenerate))
