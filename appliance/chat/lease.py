"""A hold on one language model at a time. A media job gives it up, so that the model can be unloaded."""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack

from appliance.chat.chat_model import ChatModel
from appliance.models.entry import ModelEntry

Hold = Callable[[ModelEntry], AbstractAsyncContextManager[ChatModel]]


class ModelLease:
    def __init__(self, entry: ModelEntry, hold: Hold) -> None:
        self.entry = entry
        self._hold = hold
        self._held = AsyncExitStack()
        self._model: ChatModel | None = None

    async def acquire(self, entry: ModelEntry | None = None) -> ChatModel:
        entry = entry or self.entry
        if not self._model or self._model.entry.id != entry.id:
            await self.aclose()
            self._model = await self._held.enter_async_context(self._hold(entry))
        return self._model

    async def aclose(self) -> None:
        self._model = None
        await self._held.aclose()
