"""Checks what a model wrote against strict schemas, before the client may take it for valid."""

import asyncio
import json
from dataclasses import replace

from appliance.chat.chat_model import ChatModel, Turn
from appliance.chat.conversation import Message, Schema
from appliance.chat.events import Called, ChoiceEvent, Finished, Text
from appliance.chat.formats.reply_format import Expectation
from appliance.chat.grammar.schema import Document
from appliance.chat.grammar.validation import first_violation
from appliance.errors import ContextExceeded

MAX_ATTEMPTS = 3
_RETRY_TEMPERATURE = 0.7
_MAX_QUOTED = 2000  # characters


class Review:
    """Of one attempt. It holds back what may turn out invalid."""

    def __init__(self, expected: Expectation) -> None:
        self._expected = expected
        self._holds_calls = any(document.promised is not None for document in expected.tools.values())
        self._holds_text = bool(expected.answer and not expected.answer.exact)
        self._held: list[ChoiceEvent] = []
        self._text: list[str] = []
        self._calls: list[Called] = []
        self._wrong = ""
        self.violation = ""

    @property
    def may_retry(self) -> bool:
        """Not once a wrong answer has begun to leave."""
        return bool(self._calls) or self._holds_text

    async def release(self, event: ChoiceEvent) -> list[ChoiceEvent]:
        """What may be sent now. At the end that is all the rest, unless there is a `violation`."""
        if isinstance(event, Finished):
            return await self._conclude(event)
        if isinstance(event, Called):
            self._calls.append(event)
        elif isinstance(event, Text) and self._expected.answer:
            self._text.append(event.text)
        held = (
            self._holds_calls if isinstance(event, Called) else self._holds_text and isinstance(event, Text)
        )
        self._held += [event] if held else []
        return [] if held else [event]

    async def _conclude(self, end: Finished) -> list[ChoiceEvent]:
        for call in (event.call for event in self._calls):
            if not await self._passes(
                self._expected.tools[call.name], call.arguments, f"The call to {call.name}"
            ):
                return []
        answer = None if self._calls or end.reason == "length" else self._expected.answer
        if answer and not await self._passes(answer, "".join(self._text), "The answer"):
            if end.stop is None:
                return []
            # The caller's stop string cut it off.
            self.violation, end = "", replace(end, reason="length", stop=None)
        return [*self._held, end]

    async def _passes(self, document: Document, text: str, subject: str) -> bool:
        if document.promised is not None and (
            found := await asyncio.to_thread(_check, document.promised, text)
        ):
            self.violation, self._wrong = f"{subject} breaks its schema at {found}", text
        return not self.violation

    def next_turn(self, model: ChatModel, first: Turn, attempt: int) -> Turn:
        """The model is told what was wrong, where there is room to, and draws anew. Blocks."""
        conversation = first.conversation
        if self._calls:  # whatever it said before them has been sent
            conversation = replace(conversation, tools=replace(conversation.tools, choice="required"))
        note = f"A first try was {self._wrong:.{_MAX_QUOTED}}\n{self.violation}\nWrite it again, corrected."
        turn = first
        if not conversation.raw:
            try:
                turn = model.prepare(
                    replace(conversation, messages=[*conversation.messages, Message("user", note)])
                )
            except ContextExceeded:
                turn = model.prepare(conversation)
        sampling = turn.sampling
        # What would have been repeatable stays so.
        seed = 0 if sampling.seed is None and not sampling.temperature else sampling.seed
        seed = None if seed is None else seed + (attempt << 32)
        return replace(
            turn,
            sampling=replace(sampling, seed=seed, temperature=max(sampling.temperature, _RETRY_TEMPERATURE)),
        )


def _check(schema: Schema, text: str) -> str | None:
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        return "$: It cannot be read as JSON."
    return first_violation(schema, value, formats=True)
