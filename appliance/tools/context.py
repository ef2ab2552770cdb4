"""The request or run that a tool works in."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager, AbstractContextManager, AsyncExitStack, aclosing
from dataclasses import dataclass

from appliance.chat.conversation import Attachment, Conversation, Message, Schema
from appliance.chat.events import Finished, Text
from appliance.chat.generate import Ticket, generate
from appliance.chat.model import ChatModel
from appliance.media.choice import ModelChoice
from appliance.media.reader import Reader
from appliance.media.session import MediaSession
from appliance.media.workshop import Progress
from appliance.models.entry import ModelEntry
from appliance.models.tiers import Preset


class Seat:
    """A hold on one language model at a time. A media job gives it up, so that the model can step aside."""

    def __init__(
        self, entry: ModelEntry, lease: Callable[[ModelEntry], AbstractAsyncContextManager[ChatModel]]
    ) -> None:
        self.entry = entry
        self._lease = lease
        self._held = AsyncExitStack()
        self._model: ChatModel | None = None

    async def take(self, entry: ModelEntry | None = None) -> ChatModel:
        entry = entry or self.entry
        if not self._model or self._model.entry.id != entry.id:
            await self.aclose()
            self._model = await self._held.enter_async_context(self._lease(entry))
        return self._model

    async def aclose(self) -> None:
        self._model = None
        await self._held.aclose()


@dataclass(frozen=True, kw_only=True)
class ToolContext:
    seat: Seat
    ticket: Ticket
    choice: ModelChoice
    reader: Reader
    media: MediaSession
    spending: Callable[[int], AbstractContextManager[None]]  # capacity units, against the key's budget
    asked: str = ""  # the user's latest message
    progress: Progress = lambda _done: None

    async def read(self, conversation: Conversation, model: ChatModel) -> Conversation:
        scope = self.ticket.key if self.ticket.private else None
        return await self.reader.read(conversation, model, self.choice, scope)

    async def write(
        self,
        system: str,
        request: str,
        max_tokens: int,
        schema: Schema | None = None,
        shown: Sequence[Attachment] = (),
        entry: ModelEntry | None = None,
    ) -> tuple[str, bool]:
        """A language model's answer, and whether it is whole."""
        conversation = Conversation(
            messages=[
                Message("system", system),
                Message("user", "\n".join([*(a.marker for a in shown), request])),
            ],
            attachments=tuple(shown),
            sampling=Preset(max_tokens=max_tokens),
            response_schema=schema,
        )
        model = await self.seat.take(entry)
        turn = await asyncio.to_thread(model.prepare, await self.read(conversation, model))
        async with aclosing(generate(model, turn, self.ticket)) as stream:
            events = [event async for event in stream]
        text = "".join(event.text for event in events if isinstance(event, Text))
        return text.strip(), Finished("length") not in events
