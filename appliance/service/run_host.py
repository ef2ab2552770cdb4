"""The server, as runs see it."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from contextlib import aclosing, asynccontextmanager
from dataclasses import dataclass, replace
from typing import Any

from appliance.access.callers import Authenticator, Caller
from appliance.access.tool_rules import ToolRules
from appliance.access.usage import UsageLedger
from appliance.chat.conversation import Message, ToolCall
from appliance.chat.events import Event
from appliance.media.choice import ModelChoice
from appliance.media.session import MediaState
from appliance.runs.run_store import Run
from appliance.runs.runner import Runner
from appliance.service.models.model_service import ModelService
from appliance.service.replying.replies import Replies
from appliance.service.replying.reply_request import ReplyRequest
from appliance.service.replying.tool_contexts import ToolContexts
from appliance.tools.leave import Answer, Approval, Leave, keep_rule
from appliance.tools.registry import Registry
from appliance.tools.tool import ServerTool
from appliance.tools.tool_context import ToolContext

GAME_POLL_SECONDS = 1.0
# A chat run stores its request as its client sent it, so only that dialect can read it.
ChatReader = Callable[[Caller, dict[str, Any]], ReplyRequest]


@dataclass(frozen=True)
class RunHost:
    """Implements `Host`."""

    runner: Runner
    authenticator: Authenticator
    usage: UsageLedger
    models: ModelService
    registry: Registry
    tool_rules: ToolRules
    tool_contexts: ToolContexts
    replies: Replies
    read_chat: ChatReader

    async def _caller(self, key_id: str) -> Caller:
        return Caller(await asyncio.to_thread(self.authenticator.key_by_id, key_id))

    async def tools(self, key_id: str) -> dict[str, ServerTool]:
        caller = await self._caller(key_id)
        return {
            tool.spec.name: tool
            for tool in (*await self.registry.owners_tools(caller.may_run), *self.registry.built_in)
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
        while tool.needs and self.models.game_mode.reason:
            await self.runner.hold(run.id, GAME_POLL_SECONDS)
        caller = await self._caller(run.key_id)
        entry = await self.models.look_up(lambda catalogue: catalogue.find(None))
        self.usage.require(caller.key, "units", units)
        async with self.tool_contexts.for_job(
            caller, entry, media, token_type, name=tool.spec.name
        ) as context:
            yield replace(context, leave=Leave(self.tool_rules, caller, answer))

    async def converse(
        self,
        run: Run,
        request: dict[str, Any],
        media: MediaState,
        done: Sequence[Message],
        answer: Answer | None,
    ) -> AsyncGenerator[Event]:
        while self.models.status == "paused":
            await self.runner.hold(run.id, GAME_POLL_SECONDS)
        asked = await asyncio.to_thread(self.read_chat, await self._caller(run.key_id), request)
        wanted = replace(asked, media=media, is_run=True, done=tuple(done), answer=answer)
        async with aclosing(self.replies.reply(wanted)) as events:
            async for event in events:
                yield event

    async def accept(self, run: Run, key_id: str, approval: Approval, call: ToolCall) -> Answer:
        if tool := (await self.tools(key_id)).get(call.name):
            await keep_rule(self.tool_rules, await self._caller(key_id), approval, tool, run.owner)
        return Answer(call, approval.approve, approval.reason)

    async def acts_outside(self, key_id: str, tool: ServerTool) -> bool:
        choice = ModelChoice(await self.models.catalogue(), await self._caller(key_id))
        tasks = [task for group in tool.needs for task in group if task != "vision"]
        if tool.makes and not tool.needs and "seed" in tool.schema["properties"]:
            tasks = ["animate"]  # it generates footage when it is given none
        return bool(tool.source) or await asyncio.to_thread(
            lambda: any(e.config.url for t in tasks for e in choice.able(t))
        )
