"""The one loop: the model calls, the server runs, the results go back."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import replace

from appliance.chat.conversation import Conversation, Message, ToolCall
from appliance.chat.events import Called, ChoiceEvent, Finished, Reasoning, Text, ToolRan
from appliance.chat.generate import generate
from appliance.chat.merge import merge
from appliance.chat.model import Turn
from appliance.engine.job import Sampling
from appliance.tools.dispatch import Result, dispatch
from appliance.tools.registry import Registry
from appliance.tools.router import ToolPolicy, candidates, fitting
from appliance.tools.tool import ServerTool, ToolContext


class ToolLoop:
    def __init__(self, context: ToolContext, registry: Registry) -> None:
        self._context = context
        self._registry = registry
        self._model = context.model
        self._runnable: dict[str, ServerTool] = {}
        self.sampling: Sampling | None = None
        self._has_spoken = self._new_paragraph = False

    async def start(self, conversation: Conversation, policy: ToolPolicy) -> AsyncGenerator[ChoiceEvent]:
        """The reply's events. Raises first if the request cannot be served."""
        if conversation.raw:
            turns = [
                await asyncio.to_thread(self._model.prepare, conversation, raw) for raw in conversation.raw
            ]
            each = [turn for turn in turns for _ in range(conversation.choices)]
            return merge([self._generate(turn, choice) for choice, turn in enumerate(each)])
        tools = await candidates(self._registry, policy, conversation, self._model.knows_tools)
        if tools:
            tools = await asyncio.to_thread(fitting, tools, conversation, self._model)
            conversation = replace(conversation, tools=(*conversation.tools, *(tool.spec for tool in tools)))
        turn = await asyncio.to_thread(self._model.prepare, conversation)
        self.sampling = turn.sampling
        if not (tools and policy.execute):
            return merge([self._generate(turn, choice) for choice in range(conversation.choices)])
        self._runnable = {tool.spec.name: tool for tool in tools}
        return self._rounds(turn)

    def _generate(self, turn: Turn, choice: int = 0) -> AsyncGenerator[ChoiceEvent]:
        return generate(self._model, turn, self._context.ticket, choice)

    async def _rounds(self, turn: Turn) -> AsyncGenerator[ChoiceEvent]:
        asked = next((m.text for m in reversed(turn.conversation.messages) if m.role == "user"), "")
        for rounds_left in reversed(range(self._registry.max_rounds + 1)):
            events: list[ChoiceEvent] = []
            async with aclosing(self._generate(turn)) as stream:
                async for event in stream:
                    events.append(event)
                    if isinstance(event, Text | Reasoning):
                        yield self._spoken(event) if isinstance(event, Text) else event
            calls = [event.call for event in events if isinstance(event, Called)]
            clients = [call for call in calls if call.name not in self._runnable]
            # With a client's call in the turn, ours are not run: the client could not send their results
            # back, so the model would call them again.
            if clients or not calls or events[-1] != Finished("tool_calls"):
                for event in (*map(Called, clients), events[-1]):
                    yield event
                return
            self._new_paragraph = self._has_spoken
            results = []
            for call in calls:
                tool = self._runnable[call.name]
                results.append(result := await dispatch(tool, call, self._context, asked))
                yield ToolRan(result.record)
                if result.ok and _ends_the_turn(tool, turn.conversation):
                    if result.text:
                        yield self._spoken(Text(result.text))
                    yield Finished("stop")
                    return
            turn = await asyncio.to_thread(
                self._next_turn, turn, _said(events, calls), results, rounds_left > 1
            )

    def _spoken(self, event: Text) -> Text:
        text = "\n\n" + event.text.lstrip() if self._new_paragraph else event.text
        self._has_spoken, self._new_paragraph = True, False
        return Text(text, event.odds)

    def _next_turn(self, turn: Turn, said: Message, results: list[Result], may_call: bool) -> Turn:
        # Results get half of what is left, so that the model can still answer.
        room = (self._model.engine.context_size - len(turn.prompt)) // (2 * len(results))
        shown = [Message("tool", self._shortened(r.text, room), tool_call_id=r.call.id) for r in results]
        conversation = replace(
            turn.conversation,
            messages=[*turn.conversation.messages, said, *shown],
            tool_choice="auto" if may_call else "none",
            forced_tool=None,
        )
        return self._model.prepare(conversation)

    def _shortened(self, text: str, room: int) -> str:
        kept = text
        while kept and (size := self._model.count_tokens(kept)) > room:
            kept = kept[: len(kept) * room // (size + 1)]
        return text if kept == text else f"{kept}\n[{len(text) - len(kept)} more characters did not fit.]"


def _ends_the_turn(tool: ServerTool, conversation: Conversation) -> bool:
    forced = conversation.forced_tool == tool.spec.name
    answers = tool.answers == "always" or (tool.answers == "when_forced" and forced)
    return answers and conversation.response_schema is None


def _said(events: list[ChoiceEvent], calls: list[ToolCall]) -> Message:
    text = "".join(event.text for event in events if isinstance(event, Text))
    reasoning = "".join(event.text for event in events if isinstance(event, Reasoning))
    return Message("assistant", text, reasoning, calls=tuple(calls))
