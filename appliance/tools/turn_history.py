"""A turn's calls and results, for a client that sends them back with the next question."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import replace

from appliance.chat.conversation import MARKER, Conversation, Message
from appliance.chat.events import ChoiceEvent, ToolHistory

_MAX_UNREAD = 2000  # characters of a result that has not yet been fitted to the context


def history_of(latest: Conversation, first: Conversation, done: list[Message], last_note: str) -> ToolHistory:
    """Calls that have no result are left out."""
    seen = latest.messages[len(first.messages) :]  # the beginning of `done`, as the model was given it
    unread = [
        replace(m, text=f"{m.text[:_MAX_UNREAD]}\n[The rest was left out.]")
        if m.role == "tool" and len(m.text) > _MAX_UNREAD
        else m
        for m in done[len(seen) :]
    ]
    answered = {message.tool_call_id for message in done}
    return ToolHistory(
        [
            replace(m, text=MARKER.sub("", m.text).replace(last_note, ""))  # both were for this turn only
            if m.role == "tool"
            else replace(m, calls=tuple(call for call in m.calls if call.id in answered))
            for m in (*seen, *unread)
        ]
    )


async def without_history(events: AsyncGenerator[ChoiceEvent]) -> AsyncGenerator[ChoiceEvent]:
    async with aclosing(events):
        async for event in events:
            if not isinstance(event, ToolHistory):
                yield event
