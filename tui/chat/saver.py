"""Keeps chats on the server."""

import asyncio

import msgspec

from tui.chat.conversation import Conversation
from tui.client import ApiError, Client

PATIENCE_SECONDS = 5


class Saver:
    """What could not be saved is kept, and saved when the server is back."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._in_order = asyncio.Lock()
        self.unsaved: dict[str, Conversation] = {}

    async def save(self, conversation: Conversation | None = None) -> None:
        """Raises only if the server refuses; its absence is shown elsewhere."""
        async with self._in_order:
            if conversation and conversation.messages:
                self.unsaved[conversation.id] = conversation
            for pending in list(self.unsaved.values()):
                try:
                    await self._client.call(
                        "PUT", f"/app/conversations/{pending.id}", pending, PATIENCE_SECONDS
                    )
                except ApiError as error:
                    if not error.status:
                        return
                    del self.unsaved[pending.id]
                    raise ApiError(f"This chat could not be saved; export it to keep it. {error}") from error
                del self.unsaved[pending.id]

    async def load(self, conversation_id: str) -> Conversation:
        stored = await self._client.get(f"/app/conversations/{conversation_id}", Conversation)
        return msgspec.structs.replace(stored, id=conversation_id)
