"""The request or run that a tool works in."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, aclosing
from dataclasses import dataclass, field

from appliance.chat.chat_model import ChatModel
from appliance.chat.conversation import (
    Attachment,
    Conversation,
    Message,
    OutputFormat,
    SamplingOptions,
    Schema,
)
from appliance.chat.events import Finished, Text
from appliance.chat.lease import ModelLease
from appliance.chat.reply.generate import RequestState, generate
from appliance.media.choice import ModelChoice
from appliance.media.input.reader import Reader
from appliance.media.process_pool import Progress
from appliance.media.session import MediaSession
from appliance.media.speech.speaker import Speaker
from appliance.models.entry import ModelEntry
from appliance.models.tiers import Preset
from appliance.tools.browsing import Browsing
from appliance.tools.leave import Leave


@dataclass(frozen=True, kw_only=True)
class ToolContext:
    lease: ModelLease
    request_state: RequestState
    choice: ModelChoice
    reader: Reader
    speaker: Speaker
    media: MediaSession
    spending: Callable[[int], AbstractContextManager[None]]  # capacity units, against the key's budget
    leave: Leave
    asked: str = ""  # the user's latest message
    browsing: Browsing = field(default_factory=Browsing)
    progress: Progress = lambda _done: None

    async def read(self, conversation: Conversation, model: ChatModel) -> Conversation:
        return await self.reader.read(conversation, model, self.choice, self.request_state.account)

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
            sampling=SamplingOptions(preset=Preset(max_tokens=max_tokens)),
            output=OutputFormat(schema=schema),
        )
        model = await self.lease.acquire(entry)
        turn = await asyncio.to_thread(model.prepare, await self.read(conversation, model))
        async with aclosing(generate(model, turn, self.request_state)) as stream:
            events = [event async for event in stream]
        text = "".join(event.text for event in events if isinstance(event, Text))
        return text.strip(), Finished("length") not in events
