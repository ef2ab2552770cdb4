"""Writes events as a response."""

import secrets
import time
from collections.abc import Awaitable, Callable, Iterator
from typing import Any

from appliance.api.http.delivery import Writer, sse
from appliance.api.http.errors import error_body
from appliance.api.openai.chat_reply import wire_logprobs
from appliance.api.responses.hosted_tools import is_web_search, search_item
from appliance.api.responses.mcp import is_ours
from appliance.api.responses.request import ResponseRequest
from appliance.api.responses.tools import callable_tools
from appliance.api.shared.blocks import Block, Blocks, Change
from appliance.api.shared.citations import Citations
from appliance.api.shared.timings import StreamFigures
from appliance.chat.events import AsksLeave, Called, Event, Started, Text, ToolRan
from appliance.service.problems import Problem
from appliance.tools.browsing import FETCH, SEARCH
from appliance.tools.routing.tool_search import FIND_TOOLS

Json = dict[str, Any]

_ID_PREFIXES = {"text": "msg", "reasoning": "rs", "call": "fc"}
# The specification and OpenAI name the events of raw reasoning differently, but agree on its summary's.
_EVENTS = {
    "text": ("response.output_text", "response.content_part", "content_index"),
    "reasoning": ("response.reasoning_summary_text", "response.reasoning_summary_part", "summary_index"),
}
_ECHOED = (
    *("previous_response_id", "instructions", "tool_choice", "parallel_tool_calls", "top_logprobs"),
    *("reasoning", "max_output_tokens", "max_tool_calls", "store", "background", "metadata"),
    *("safety_identifier", "prompt_cache_key"),
)


class ResponseWriter(Writer[Event]):
    def __init__(self, body: ResponseRequest, save: Callable[[Json], Awaitable[None]]) -> None:
        self._body, self._save = body, save
        self._tools = {tool.spec().name: tool for tool in callable_tools(body.tools)}
        self._servers = body.mcp_servers()
        self._answered = approval.tool_call_id if (approval := body.approval()) else None
        self._blocks, self._citations, self._searches = Blocks(), Citations(), bool(body.web())
        self._figures = StreamFigures(per_token=body.timings_per_token, progress=body.return_progress)
        self.id, self._created = f"resp_{secrets.token_hex(16)}", int(time.time())
        self._sequence = -1
        self._final: Json = {}

    @property
    def _status(self) -> str:
        finished = self._blocks.finished
        return "in_progress" if not finished else "incomplete" if finished.reason == "length" else "completed"

    def _take(self, event: Event) -> Iterator[Change]:
        match event:
            case AsksLeave(_, request):
                yield from self._blocks.take_item(self._servers.request_item(request))
            case ToolRan({"tool": name}) if name == FIND_TOOLS and name not in self._servers.by_label:
                pass
            case ToolRan(result) if self._searches and result["tool"] in (SEARCH, FETCH):
                self._citations.take(result)
                yield from self._blocks.take_item(search_item(result))
            case ToolRan(result):
                yield from self._blocks.take_item(self._servers.call_item(result, self._answered))
            case Called(call) if call.name not in self._tools:  # the one that waits for leave
                pass
            case _:
                yield from self._blocks.take(event)

    def _part(self, block: Block) -> Json:
        if block.kind == "reasoning":
            return {"type": "summary_text", "text": block.text}
        cited = [{"type": "url_citation"} | each for each in self._citations.within(block.text)]
        logprobs = wire_logprobs(block.logprobs).content
        return {"type": "output_text", "text": block.text, "annotations": cited, "logprobs": logprobs}

    def _item(self, block: Block) -> Json:
        if block.item:
            return block.item
        item: Json = {"id": f"{_ID_PREFIXES[block.kind]}_{block.id}"}
        status = "in_progress" if not block.closed else "completed"
        if block.call:
            call = self._tools[block.call.name].item(block.call)
            unsaid = {} if block.pieces else {"input" if "input" in call else "arguments": ""}
            return item | {"status": status} | call | unsaid
        parts = [self._part(block)] if block.closed or block.pieces else []
        if block.kind == "reasoning":
            return item | {"type": "reasoning", "summary": parts}
        if block is self._blocks.all[-1] and self._status == "incomplete":
            status = "incomplete"
        return item | {"type": "message", "status": status, "role": "assistant", "content": parts}

    def _response(self, problem: Problem | None = None) -> Json:
        body, started, status = self._body, self._blocks.started, "failed" if problem else self._status
        text_format: Json = {"type": body.text.format.type}
        if body.text.format.type == "json_schema":
            text_format |= {"name": body.text.format.name, "description": body.text.format.description}
            text_format |= {"schema": body.text.format.wanted(), "strict": True}
        usage = {
            "input_tokens": started.usage.prompt_tokens,
            "input_tokens_details": {"cached_tokens": started.usage.cached_tokens, "cache_write_tokens": 0},
            "output_tokens": started.usage.completion_tokens,
            "output_tokens_details": {"reasoning_tokens": started.usage.reasoning_tokens},
            "total_tokens": started.usage.prompt_tokens + started.usage.completion_tokens,
        }
        sampled = ("temperature", "top_p", "presence_penalty", "frequency_penalty")
        return {
            "id": self.id,
            "object": "response",
            "created_at": self._created,
            "completed_at": int(time.time()) if status == "completed" else None,
            "status": status,
            "incomplete_details": {"reason": "max_output_tokens"} if status == "incomplete" else None,
            "error": problem and {"code": "server_error", "message": problem.message},
            "model": started.model,
            "output": [self._item(block) for block in self._blocks.all],
            "usage": None if status == "in_progress" else usage,
            "text": {"format": text_format},
            "tools": [
                tool
                for tool in body.tools
                if is_ours(tool) or is_web_search(tool.type) or any(callable_tools([tool]))
            ],
            "truncation": "disabled",
            "service_tier": "default",
            **{name: getattr(started.sampling, name) for name in sampled},
            **{name: getattr(body, name) for name in _ECHOED},
        }

    def _event(self, kind: str, **fields: Any) -> bytes:
        self._sequence += 1
        return sse({"type": kind, "sequence_number": self._sequence, **fields}, kind)

    def _changed(self, change: Change, event: Event) -> bytes:
        step, block = change
        if block.item:
            return self._whole_item(block) if step == "close" else b""
        at: Json = {"item_id": f"{_ID_PREFIXES[block.kind]}_{block.id}", "output_index": block.index}
        content, part, index = _EVENTS.get(block.kind, ("response.function_call_arguments", "", ""))
        at |= {index: 0} if part else {}
        custom = self._item(block).get("input") if block.call else None
        if custom is not None and step != "open":
            if step == "add":
                return self._event("response.custom_tool_call_input.delta", **at, delta=custom)
            frames = self._event("response.custom_tool_call_input.done", **at, input=custom)
            return frames + self._item_done(block)
        if step == "open":
            frames = self._event(
                "response.output_item.added", output_index=block.index, item=self._item(block)
            )
            return frames + (self._event(f"{part}.added", **at, part=self._part(block)) if part else b"")
        if step == "add":
            logprobs = (
                {"logprobs": wire_logprobs(event.logprobs or []).content} if isinstance(event, Text) else {}
            )
            speed = self._figures.speed(self._blocks.started.jobs)
            return self._event(f"{content}.delta", **at, delta=block.pieces[-1], **logprobs, **speed)
        if block.call:
            frames = self._event(
                f"{content}.done", **at, name=self._item(block)["name"], arguments=block.text
            )
        else:
            whole = {name: value for name, value in self._part(block).items() if name in ("text", "logprobs")}
            frames = self._event(f"{content}.done", **at, **whole)
            frames += self._event(f"{part}.done", **at, part=self._part(block))
        return frames + self._item_done(block)

    def _whole_item(self, block: Block) -> bytes:
        item = block.item
        frames = self._event("response.output_item.added", output_index=block.index, item=item)
        if item["type"] == "mcp_call":
            frames += self._event(
                f"response.mcp_call.{item['status']}", item_id=item["id"], output_index=block.index
            )
        elif item["type"] == "web_search_call":
            for step in ("in_progress", "searching", "completed"):
                frames += self._event(
                    f"response.web_search_call.{step}", item_id=item["id"], output_index=block.index
                )
        return frames + self._item_done(block)

    def _item_done(self, block: Block) -> bytes:
        return self._event("response.output_item.done", output_index=block.index, item=self._item(block))

    def _in_progress(self, progress: Json) -> bytes:
        response = self._response() | {"status": "in_progress"}
        return self._event("response.in_progress", response=response, **progress)

    def quiet_seconds(self) -> float | None:
        return self._figures.quiet_seconds

    def keep_alive(self) -> bytes:
        """Codex counts only events, and hangs up after five minutes without one."""
        return self._in_progress(self._figures.progress(self._blocks.started.jobs))

    def frames(self, event: Event) -> bytes:
        progress = self._figures.progress(self._blocks.started.jobs)
        frames = self._in_progress(progress) if progress else b""
        frames += b"".join(self._changed(change, event) for change in self._take(event))
        if isinstance(event, Started):
            kinds = "response.created", "response.in_progress"
            return b"".join(self._event(kind, response=self._response()) for kind in kinds)
        return frames

    def whole(self, events: list[Event]) -> Json:
        for event in events:
            list(self._take(event))
        self._final = self._response()
        return self._final

    async def conclude(self) -> None:
        self._final = self._final or self._response()
        if self._body.store:
            await self._save(self._final)

    def last_frames(self, problem: Problem | None) -> bytes:
        frames, response = b"", self._final
        if problem:
            details = {"code": problem.code, "message": problem.message, "param": problem.param}
            frames, response = self._event("error", **details, **error_body(problem)), self._response(problem)
        speed = self._figures.speed(self._blocks.started.jobs, last=True)
        return (
            frames
            + self._event(f"response.{response['status']}", response=response, **speed)
            + b"data: [DONE]\n\n"
        )
