"""The server, as runs see it."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import aclosing, asynccontextmanager
from dataclasses import replace
from typing import Any

import msgspec

from appliance.access.callers import Caller
from appliance.api.http.body import decode_body
from appliance.api.openai.chat_request import ChatRequest
from appliance.chat.conversation import Conversation, Message, ToolCall
from appliance.chat.events import Event
from appliance.media.choice import ModelChoice
from appliance.media.session import MediaState
from appliance.runs.chats.executor import Chats
from appliance.runs.run_store import Run
from appliance.runs.workflows.executor import Workflows
from appliance.service.replying.reply_request import ReplyRequest
from appliance.service.services import Services
from appliance.tools.leave import Answer, Approval, Leave, keep_rule
from appliance.tools.tool import ServerTool
from appliance.tools.tool_context import ToolContext

GAME_POLL_SECONDS = 1.0


def chat_of(request: dict[str, Any]) -> tuple[ChatRequest, Conversation]:
    """A chat run's body, read as the chat completion that it holds."""
    sampling = dict(request.get("sampling") or {})
    if isinstance(think := sampling.pop("think", None), bool):
        sampling["chat_template_kwargs"] = {"enable_thinking": think}
    body = decode_body(
        msgspec.json.encode({"sogni_tools": "creative-agent"} | sampling | request), ChatRequest
    )
    body.n = 1
    return body, body.conversation()


class RunHost:
    """Implements `Host`."""

    def __init__(self, services: Services) -> None:
        self._services = services
        self.workflows, self.chats = Workflows(services.runner, self), Chats(services.runner, self)
        services.runner.executors = {"workflow": self.workflows, "chat": self.chats}

    async def _caller(self, key_id: str) -> Caller:
        return Caller(await asyncio.to_thread(self._services.authenticator.key_by_id, key_id))

    async def tools(self, key_id: str) -> dict[str, ServerTool]:
        registry = self._services.tools
        caller = await self._caller(key_id)
        return {
            tool.spec.name: tool
            for tool in (*await registry.owners_tools(caller.may_run), *registry.built_in)
        }

    @asynccontextmanager
    async def context(
        self,
        run: Run,
        media: MediaState,
        token_type: str,
        tool: ServerTool,
        units: int,
        answer: Answer | None,
    ) -> AsyncIterator[ToolContext]:
        services = self._services
        while tool.needs and services.models.game_mode.reason:
            await services.runner.hold(run.id, GAME_POLL_SECONDS)
        caller = await self._caller(run.key_id)
        entry = await services.models.look_up(lambda catalogue: catalogue.find(None))
        services.usage.require(caller.key, "units", units)
        async with services.tool_contexts.for_job(
            caller, entry, media, token_type, name=tool.spec.name
        ) as context:
            yield replace(context, leave=Leave(services.tool_rules, caller, answer))

    async def converse(
        self,
        run: Run,
        request: dict[str, Any],
        media: MediaState,
        done: Sequence[Message],
        answer: Answer | None,
    ) -> AsyncGenerator[Event]:
        while self._services.models.status == "paused":
            await self._services.runner.hold(run.id, GAME_POLL_SECONDS)
        body, conversation = await asyncio.to_thread(chat_of, request)
        wanted = ReplyRequest(
            caller=await self._caller(run.key_id),
            model=body.model,
            conversation=conversation,
            tool_family=body.tool_family,
            token_type=body.token_type or "auto",
            media=media,
            is_run=True,
            done=tuple(done),
            answer=answer,
        )
        async with aclosing(self._services.replies.reply(wanted)) as events:
            async for event in events:
                yield event

    async def accept(self, key_id: str, approval: Approval, call: ToolCall) -> Answer:
        if tool := (await self.tools(key_id)).get(call.name):
            await keep_rule(self._services.tool_rules, await self._caller(key_id), approval, tool)
        return Answer(call, approval.approve, approval.reason)

    async def acts_outside(self, key_id: str, tool: ServerTool) -> bool:
        choice = ModelChoice(await self._services.models.catalogue(), await self._caller(key_id))
        tasks = [task for group in tool.needs for task in group if task != "vision"]
        if tool.makes and not tool.needs and "seed" in tool.schema["properties"]:
            tasks = ["animate"]  # it generates footage when it is given none
        return bool(tool.source) or await asyncio.to_thread(
            lambda: any(e.config.url for t in tasks for e in choice.able(t))
        )
