"""Loads models when they are asked for, and bounds how many requests each one holds."""

import asyncio
import logging
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from appliance.engine.loaded import LoadedModel, load
from appliance.errors import ApplianceError, Unavailable
from appliance.models.catalogue import ModelEntry

log = logging.getLogger(__name__)
T = TypeVar("T")

RETRY_SECONDS = 5


@dataclass
class Resident(Generic[T]):
    entry: ModelEntry
    loading: "asyncio.Task[T]" = field(init=False)
    loaded: LoadedModel | None = None
    requests: Counter[str] = field(default_factory=Counter)  # by key


class ModelPool(Generic[T]):
    """Use it from one event loop. `adapt` wraps each model, on the thread that loaded it."""

    def __init__(
        self,
        adapt: Callable[[LoadedModel], T],
        max_queue: int,
        loader: Callable[[ModelEntry], LoadedModel] = load,
    ) -> None:
        self._adapt = adapt
        self._max_queue = max_queue
        self._loader = loader
        self._one_load = asyncio.Lock()
        self.residents: dict[str, Resident[T]] = {}

    @asynccontextmanager
    async def lease(self, entry: ModelEntry, key: str) -> AsyncIterator[T]:
        """The model, which stays loaded until the block ends."""
        resident = self.residents.get(entry.id)
        if resident is None:
            resident = self.residents[entry.id] = Resident(entry)
            resident.loading = asyncio.create_task(self._load(resident))
        # A key's only request is always let in, or one client could lock out the others.
        if resident.requests.total() >= entry.config.parallel + self._max_queue and resident.requests[key]:
            raise Unavailable(f"The queue for {entry.id} is full. Try again soon.", retry_after=RETRY_SECONDS)
        resident.requests[key] += 1
        try:
            yield await asyncio.shield(resident.loading)
        finally:
            resident.requests -= Counter([key])

    async def _load(self, resident: Resident[T]) -> T:
        try:
            async with self._one_load:
                for other in list(self.residents.values()):
                    if other.loaded and not other.requests:
                        await self._unload(other)
                loaded = await asyncio.to_thread(self._loader, resident.entry)
                try:
                    adapted = await asyncio.to_thread(self._adapt, loaded)
                except Exception:
                    await asyncio.to_thread(loaded.close)
                    raise
        except Exception as error:
            del self.residents[resident.entry.id]
            if isinstance(error, ApplianceError):
                raise Unavailable(str(error)) from error
            raise
        resident.loaded = loaded
        log.info("Loaded %s", resident.entry.id)
        return adapted

    async def _unload(self, resident: Resident[T]) -> None:
        del self.residents[resident.entry.id]
        if resident.loaded:
            await asyncio.to_thread(resident.loaded.close)

    async def close(self) -> None:
        for resident in list(self.residents.values()):
            if resident.loaded:
                await self._unload(resident)
