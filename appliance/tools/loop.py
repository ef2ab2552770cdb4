"""The one loop: the model calls, the server runs, the results go back."""

import asyncio
import itertools
import json
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from dataclasses import replace

from appliance.chat.chat_model import ChatModel, Turn
from appliance.chat.conversation import Conversation, Message, ToolCall
from appliance.chat.events import (
    AsksLeave,
    Called,
    ChoiceEvent,
    Dispatching,
    Finished,
    Reasoning,
    Text,
    ToolProgress,
    ToolRan,
    as_message,
)
from appliance.chat.reply.generate import generate
from appliance.errors import InvalidRequest
from appliance.media.progress import with_progress
from appliance.tools.circles import goes_in_circles, without_repeats
from appliance.tools.dispatch import Result, dispatch, failed, must_ask
from appliance.tools.repairs import Repairs
from appliance.tools.result_pictures import pictures_of, showing
from appliance.tools.routing.tool_search import found_in, with_unlisted
from appliance.tools.tool import ServerTool, ToolFailure
from appliance.tools.tool_context import ToolContext
from appliance.tools.turn_history import history_of

_LAST_ROUND = "\n\n[No more tools can be used. Answer now, from the results so far.]"
_NO_ANSWER = "I could not finish this with the tools that I have."


class ToolLoop:
    def __init__(
        self,
        context: ToolContext,
        model: ChatModel,
        tools: list[ServerTool],
        max_rounds: int,
        hold: Callable[[ToolCall, list[Message]], None],
    ) -> None:
        """`hold` is given a call that lacks leave, and how far the turn had got."""
        self._hold = hold
        self._context = context
        self._model = model
        self._runnable = {tool.spec.name: tool for tool in tools}
        self._max_rounds = max_rounds
        self._repairs = Repairs()
        self._links: list[str] = []
        self._has_spoken = self._new_paragraph = False

    async def run(self, turn: Turn, done: list[Message]) -> AsyncGenerator[ChoiceEvent]:
        """`done` is how far an interrupted turn had got: the model's calls, and the results so far."""
        first = turn.conversation
        while True:
            for call in unanswered(done):
                if (tool := self._runnable.get(call.name)) and await must_ask(tool, call, self._context):
                    self._hold(call, done)
                    yield AsksLeave(call, self._context.leave.request(call))
                    for words in self._last_words(first):
                        yield words
                    yield Called(call)
                    yield Finished("tool_calls")
                    return
                async with aclosing(self._call(call, first)) as stream:
                    async for event in stream:
                        yield event
                        if isinstance(event, Finished):
                            return
                        if isinstance(event, ToolRan):
                            done.append(Message("tool", event.text, tool_call_id=call.id))
                            yield history_of(turn.conversation, first, done, _LAST_ROUND)
            if done:
                turn = await self._next_turn(turn, first, done)
                yield history_of(turn.conversation, first, done, _LAST_ROUND)
            events: list[ChoiceEvent] = []
            async with aclosing(generate(self._model, turn, self._context.request_state)) as stream:
                async for event in stream:
                    events.append(event)
                    if isinstance(event, Text | Reasoning):
                        yield self._spoken(event) if isinstance(event, Text) else event
            reply = without_repeats(as_message(events))
            calls = [event.call for event in events if isinstance(event, Called)]
            is_silent = events[-1] == Finished("stop") and not (reply.text.strip() or self._links)
            if is_silent and turn.conversation.tools.choice == "none":
                yield self._spoken(Text(_NO_ANSWER))
            clients = [call for call in calls if call.name not in self._runnable]
            # With a client's call in the turn, ours are not run: the client could not send their results
            # back, so the model would call them again.
            if clients or not calls or events[-1] != Finished("tool_calls"):
                for event in (*self._last_words(first), *map(Called, clients), events[-1]):
                    yield event
                return
            self._new_paragraph = self._has_spoken
            done.append(reply)
            yield Dispatching(done[-1])

    async def _call(self, call: ToolCall, conversation: Conversation) -> AsyncGenerator[ChoiceEvent]:
        """One call. It ends in Finished if that is the end of the turn."""
        if not (tool := self._runnable.get(call.name)):  # it was called before a restart
            gone = failed(call, ToolFailure("MODEL_UNAVAILABLE", f"{call.name} is no longer on offer."))
            yield ToolRan(gone.record, text=gone.text)
            return
        context = self._context
        may_speak = conversation.output.schema is None  # otherwise only the model's JSON ends the turn
        answer = self._repairs.before(call) if may_speak else None
        if answer is None:
            yield ToolProgress(call, None)
            running = with_progress(
                lambda progress: dispatch(tool, call, replace(context, progress=progress))
            )
            async with aclosing(running) as steps:
                async for result in steps:
                    if not isinstance(result, Result):
                        yield ToolProgress(call, result)
            assert isinstance(result, Result)
            yield ToolRan(result.record, text=result.text)
            self._links += map(link_to, result.record.get("output_assets", ()))
            answer = self._repairs.after(result)
            forced = conversation.tools.forced == call.name
            if result.ok and forced and tool.answers == "as_call":
                yield Called(replace(call, arguments=json.dumps(result.record, ensure_ascii=False)))
                yield Finished("tool_calls")
            if result.ok and (tool.answers == "always" or (forced and tool.answers == "when_forced")):
                answer = result.text
        if answer is not None and may_speak:
            for event in (*([self._spoken(Text(answer))] if answer else []), *self._last_words(conversation)):
                yield event
            yield Finished("stop")

    def _spoken(self, event: Text) -> Text:
        text = "\n\n" + event.text.lstrip() if self._new_paragraph else event.text
        self._has_spoken, self._new_paragraph = True, False
        return Text(text, event.logprobs)

    def _last_words(self, conversation: Conversation) -> list[Text]:
        self._new_paragraph = self._has_spoken
        shown = self._links and conversation.output.schema is None
        return [self._spoken(Text("\n".join(self._links)))] if shown else []

    async def _next_turn(self, last: Turn, first: Conversation, done: list[Message]) -> Turn:
        conversation, model = last.conversation, await self._context.lease.acquire()
        if model is not self._model:  # it stepped aside for a tool
            self._model, conversation = model, await self._context.read(conversation, model)
        fresh = done[len(conversation.messages) - len(first.messages) :]
        # Results get half of what is left, so that the model can still answer.
        room = (model.engine.context_size - len(last.prompt)) // (2 * sum(m.role == "tool" for m in fresh))
        rounds = sum(message.role == "assistant" for message in done)
        may_call = rounds < self._max_rounds and not goes_in_circles(done)

        cut = await asyncio.to_thread(
            lambda: [
                replace(m, text=_shortened(model, m.text, room)) if m.role == "tool" else m for m in fresh
            ]
        )
        if not may_call:
            cut[-1] = replace(cut[-1], text=cut[-1].text + _LAST_ROUND)
        tools = replace(conversation.tools, forced=None, shown_only=frozenset())
        tools = with_unlisted(
            tools, [self._runnable[n] for n in sorted(found_in(done)) if n in self._runnable]
        )
        conversation = replace(conversation, tools=replace(tools, choice="auto" if may_call else "none"))
        pictures = [await pictures_of(message, self._context.media) for message in fresh]
        if any(pictures):
            seeing = replace(
                conversation,
                messages=[*conversation.messages, *map(showing, cut, pictures)],
                attachments=(*conversation.attachments, *itertools.chain(*pictures)),
            )
            try:
                return await asyncio.to_thread(model.prepare, await self._context.read(seeing, model))
            except InvalidRequest as error:  # such as a full context, which must not cost the answer
                note = f"\n[Its pictures were left out. {error}]"
                cut = [
                    replace(m, text=m.text + note * bool(own)) for m, own in zip(cut, pictures, strict=True)
                ]
        return await asyncio.to_thread(
            model.prepare, replace(conversation, messages=[*conversation.messages, *cut])
        )


def unanswered(done: list[Message]) -> list[ToolCall]:
    answered = {message.tool_call_id for message in done}
    return [call for message in done for call in message.calls if call.id not in answered]


def link_to(asset: dict[str, str]) -> str:
    return f"{'!' * (asset['type'] == 'image')}[{asset['type']}]({asset['url']})"


def _shortened(model: ChatModel, text: str, room: int) -> str:
    kept = text
    while kept and (size := model.count_tokens(kept)) > room:
        kept = kept[: len(kept) * room // (size + 1)]
    return text if kept == text else f"{kept}\n[{len(text) - len(kept)} more characters did not fit.]"
