"""Loads models when they are asked for, keeps as many as fit, and bounds the requests that each holds."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

from msgspec import structs

from appliance.engine.fit.eviction import next_to_evict
from appliance.engine.fit.model_fit import ModelFit
from appliance.engine.fit.placement import Placement
from appliance.engine.fit.planner import MAX_SLOTS
from appliance.engine.hardware.machine import Machine
from appliance.engine.llama.drivers.device import Device
from appliance.engine.loading.loaded import LoadedModel
from appliance.errors import ApplianceError, Unavailable
from appliance.models.entry import ModelEntry

log = logging.getLogger(__name__)
T = TypeVar("T")

RETRY_SECONDS = 5
VECTOR_QUEUE_FACTOR = 16  # clients send a request for each chunk of a document, all at once
_SMALL_BYTES = 2 << 30  # of an embedding or rerank model that is not worth the reload of a chat model
_MIN_KEPT_CONTEXT = 16384


def _is_small_vector_model(entry: ModelEntry) -> bool:
    return "chat" not in entry.tasks and entry.size < _SMALL_BYTES


def _with(fit: ModelFit, **settings: object) -> ModelFit:
    return replace(fit, entry=replace(fit.entry, config=structs.replace(fit.entry.config, **settings)))


def _reading_prompts_of(last: Placement, fit: ModelFit) -> ModelFit:
    """A CPU takes minutes to read a long conversation again, so it keeps to what was saved if it has room."""
    free = fit.placement()
    bound = _with(fit, kv_type=fit.entry.config.kv_type or last.kv_type)
    if bound.placement().has_head and not last.has_head:
        bound = _with(bound, speculate=False)
    plan = bound.placement()
    return bound if plan.fits and plan.context >= min(free.context, last.context) else fit


def _needed_context(loaded: LoadedModel) -> int:
    """Enough for its conversations to go on, and to double."""
    doubled = -(-2 * loaded.engine.stats.cells_used // 1024) * 1024
    return min(loaded.placement.context, max(doubled, _MIN_KEPT_CONTEXT))


def _with_context(least: int, fit: ModelFit) -> ModelFit:
    if not least or fit.placement().context >= least:
        return fit
    longer = _with(fit, context=least)
    return longer if longer.placement().fits else fit


@dataclass(eq=False)
class Resident(Generic[T]):
    entry: ModelEntry
    cpu_only: bool
    loading: "asyncio.Task[T]" = field(init=False)
    loaded: LoadedModel | None = None
    requests: Counter[str] = field(default_factory=Counter)  # by key
    idle: asyncio.Event = field(default_factory=asyncio.Event)
    last_used: float = field(default_factory=time.monotonic)
    kept_seconds: float | None = None  # when idle, if a client has said
    min_context: int = 0
    cards: list[Device] = field(default_factory=list)  # that it may use, and that have memory of their own
    free_when_planned: dict[str, int] = field(default_factory=dict)  # on each, with it loaded

    def __post_init__(self) -> None:
        self._versions = self.entry.versions()

    def serves(self, entry: ModelEntry, cpu_only: bool) -> bool:
        is_broken = self.loaded and self.loaded.broken
        is_same = (self.entry, self.cpu_only, self._versions) == (entry, cpu_only, entry.versions())
        return is_same and not is_broken

    def free_on_cards(self) -> dict[str, int]:
        return {card.name: card.memory()[0] for card in self.cards}


class ModelPool(Generic[T]):
    """Use it from one event loop. `adapt` wraps each model, off that loop."""

    HANDED_OVER = ("_last_plans",)

    def __init__(
        self,
        adapt: Callable[[LoadedModel], T],
        machine: Machine,
        max_queue: int,
        loader: Callable[[ModelFit], LoadedModel],
        default: Callable[[], ModelEntry],
    ) -> None:
        self._default = default
        self._adapt = adapt
        self._machine = machine
        self._max_queue = max_queue
        self._loader = loader
        self._one_load = asyncio.Lock()
        self._last_plans: dict[str, Placement] = {}  # of each model's latest load outside game mode
        self._media_bytes = 0  # of the latest media job that ran beside the models; its process may stay
        self._media_running = asyncio.Lock()
        self.free_media: Callable[[], Awaitable[None]] | None = None  # ends such a process
        self.residents: dict[str, Resident[T]] = {}
        self.leaving: dict[Resident[T], asyncio.Task[None]] = {}  # finishing their requests, taking no more
        self.failures: dict[str, str] = {}  # why a model's latest load failed

    @asynccontextmanager
    async def lease(
        self, entry: ModelEntry, key: str, *, cpu_only: bool = False, vectors: bool = False
    ) -> AsyncIterator[T]:
        """The model, which stays loaded until the block ends."""
        resident = self.residents.get(entry.id)
        if resident and not resident.serves(entry, cpu_only):
            self._retire(resident)
            resident = None
        if resident is None:
            resident = self.residents[entry.id] = Resident(entry, cpu_only)
            resident.loading = asyncio.create_task(self._load(resident))
        # A key's only request is always let in, or one client could lock out the others.
        slots = resident.loaded.placement.parallel if resident.loaded else entry.config.parallel or MAX_SLOTS
        queue = self._max_queue * (VECTOR_QUEUE_FACTOR if vectors else 1)
        if resident.requests.total() >= slots + queue and resident.requests[key]:
            raise Unavailable(f"The queue for {entry.id} is full. Try again soon.", retry_after=RETRY_SECONDS)
        resident.requests[key] += 1
        resident.idle.clear()
        try:
            yield await asyncio.shield(resident.loading)
        finally:
            resident.requests -= Counter([key])
            resident.last_used = time.monotonic()
            if not resident.requests:
                resident.idle.set()

    def loaded(self) -> list[tuple[Resident[T], LoadedModel]]:
        return [(r, r.loaded) for r in (*self.leaving, *self.residents.values()) if r.loaded]

    def placements(self) -> list[Placement]:
        return [loaded.placement for _, loaded in self.loaded()]

    @property
    def is_loading(self) -> bool:
        return self._one_load.locked()

    async def _load(self, resident: Resident[T]) -> T:
        model_id = resident.entry.id
        try:
            async with self._one_load:
                await self._wait_for_media(resident)
                fit = await self._make_room(resident)
                loaded = await asyncio.to_thread(self._loader, fit)
                try:
                    if not resident.entry.config.workers:  # only the engine's thread may talk to those
                        resident.cards = [card for card in fit.devices.values() if not card.shares_ram]
                    resident.free_when_planned = await asyncio.to_thread(resident.free_on_cards)
                    adapted = await asyncio.to_thread(self._adapt, loaded)
                except Exception:
                    await asyncio.to_thread(loaded.close)
                    raise
                resident.loaded = loaded
        except Exception as error:
            if self.residents.get(model_id) is resident:
                del self.residents[model_id]
            self.failures[model_id] = str(error)
            if isinstance(error, ApplianceError):
                raise Unavailable(str(error), retry_after=error.retry_after) from error
            raise
        self.failures.pop(model_id, None)
        placement = loaded.placement
        if not resident.cpu_only:
            self._last_plans[model_id] = placement
        log.info("Loaded %s. %s Expected bytes: %s", model_id, placement.summary, placement.expected_bytes)
        return adapted

    async def _wait_for_media(self, newcomer: Resident[T]) -> None:
        """A media job has its memory from the start, though the system shows only what it has touched."""
        others, reserved = self.placements(), self._media_bytes

        def is_crowded() -> bool:
            plan = self._machine.fit(newcomer.entry, others, cpu_only=newcomer.cpu_only).placement()
            return self._machine.is_short_of(reserved, others, coming=plan)

        if reserved and await asyncio.to_thread(is_crowded):
            async with self._media_running:
                if self.free_media:
                    await self.free_media()
                self._media_bytes = 0

    async def _make_room(self, newcomer: Resident[T]) -> ModelFit:
        """Evict for as long as that improves the newcomer's plan."""
        while True:
            order = sorted(
                self.loaded(), key=lambda o: (bool(o[0].requests), o[0] not in self.leaving, o[0].last_used)
            )
            others = {resident: loaded.placement for resident, loaded in order}
            fit, victim = await asyncio.to_thread(self._plan, newcomer, others, set(self.leaving))
            if not victim:
                return fit
            if victim.loaded:
                await asyncio.shield(self._retire(victim))

    def _plan(
        self, newcomer: Resident[T], others: dict[Resident[T], Placement], leaving: set[Resident[T]]
    ) -> tuple[ModelFit, Resident[T] | None]:
        """A search of documents uses a chat model and small ones in turn, so neither evicts the other."""
        fit = self._machine.fit(newcomer.entry, others.values(), cpu_only=newcomer.cpu_only)
        fit = _with_context(newcomer.min_context, self._after_last(newcomer, fit))
        if _is_small_vector_model(newcomer.entry):
            fit = self._in_what_is_left(fit, others)
            kept = {other for other in others if not _is_small_vector_model(other.entry)}
        else:
            kept = {
                other
                for other, placement in others.items()
                if _is_small_vector_model(other.entry) and sum(placement.device_bytes.values()) < _SMALL_BYTES
            }
        evictable = {other: placement for other, placement in others.items() if other not in kept - leaving}
        return fit, next_to_evict(fit.placement, fit.budget, evictable) if evictable else None

    def _after_last(self, resident: Resident[T], fit: ModelFit) -> ModelFit:
        """In game mode, saved prompts outweigh speed. Otherwise the fit itself weighs the two."""
        last = self._last_plans.get(resident.entry.id)
        return _reading_prompts_of(last, fit) if last and resident.cpu_only else fit

    def _in_what_is_left(self, fit: ModelFit, others: dict[Resident[T], Placement]) -> ModelFit:
        """On a card only if it costs the default model nothing, even one that is not loaded now."""
        config, budget, default = fit.entry.config, fit.budget, self._default()
        if not budget.devices or config.gpu_layers or config.devices or config.workers:
            return fit
        if default.id not in {fit.entry.id, *(other.entry.id for other in others)} and default.installed:
            with suppress(ApplianceError):  # loading it will say what is wrong
                budget = replace(
                    budget, devices=budget.beside(self._machine.alone(default).placement()).devices
                )
        on_card, on_cpu = fit.placement(budget), fit.placement(replace(budget, devices={}))
        suits = not on_card.cpu_layers and on_card.context >= on_cpu.context
        return replace(fit, budget=budget if suits else replace(budget, devices={}))

    def _retire(self, resident: Resident[T]) -> "asyncio.Task[None]":
        async def leave() -> None:
            await asyncio.wait([resident.loading])
            await resident.idle.wait()
            if resident.loaded:
                await asyncio.to_thread(resident.loaded.close)
                resident.loaded = None
                log.info("Unloaded %s", resident.entry.id)
            del self.leaving[resident]

        if self.residents.get(resident.entry.id) is resident:
            del self.residents[resident.entry.id]
        if resident not in self.leaving:
            self.leaving[resident] = asyncio.create_task(leave())
        return self.leaving[resident]

    def is_settled(self, resident: Resident[T]) -> bool:
        """Whether it is staying, and no model or media job is changing what is free."""
        return self.residents.get(resident.entry.id) is resident and not (self.leaving or self.is_loading)

    async def plan_anew(self, resident: Resident[T], loaded: LoadedModel) -> Placement:
        """The plan that a reload would give it now."""
        others = {other: model.placement for other, model in self.loaded() if other is not resident}

        def plan() -> Placement:
            fit = self._machine.fit(resident.entry, [loaded.placement, *others.values()])
            fit = self._after_last(resident, replace(fit, budget=fit.budget.after(loaded.placement)))
            fit = _with_context(_needed_context(loaded), fit)
            return (
                self._in_what_is_left(fit, others) if _is_small_vector_model(fit.entry) else fit
            ).placement()

        return await asyncio.to_thread(plan)

    async def reload(self, old: Resident[T]) -> Placement | None:
        """Its running requests end as they began. New ones wait for the new plan, which is returned."""
        loaded, gone = old.loaded, self._retire(old)
        new = Resident[T](old.entry, old.cpu_only, last_used=old.last_used, kept_seconds=old.kept_seconds)
        new.idle.set()

        async def load() -> T:
            await asyncio.shield(gone)
            new.last_used = max(new.last_used, old.last_used)
            new.min_context = _needed_context(loaded) if loaded else 0
            return await self._load(new)

        self.residents[old.entry.id], new.loading = new, asyncio.create_task(load())
        await asyncio.shield(new.loading)
        return new.loaded.placement if new.loaded else None

    async def unload(self, which: Callable[[Resident[T]], bool] = lambda _: True) -> None:
        """Returns when their requests have ended and their memory is free."""
        if tasks := [self._retire(r) for r in (*self.leaving, *self.residents.values()) if which(r)]:
            await asyncio.wait(tasks)

    @asynccontextmanager
    async def making_room(self, size: int | None) -> AsyncIterator[bool]:
        """Yields whether models had to go to free this much. Then none loads until the block ends.

        Otherwise one loads meanwhile only if both fit.
        """
        async with self._one_load:
            if await asyncio.to_thread(self._machine.is_short_of, size, self.placements()):
                await self.unload(lambda resident: resident.loaded is not None)
                yield True
                return
            await self._media_running.acquire()
            self._media_bytes = size or 0
        try:
            yield False
        finally:
            self._media_running.release()

    def keep(self, model_id: str, seconds: float | None) -> None:
        """Sets how long it stays when idle, until it is next unloaded. None changes nothing."""
        if seconds is not None and (resident := self.residents.get(model_id)):
            resident.kept_seconds = seconds
            if not (seconds or resident.requests):
                self._retire(resident)

    async def close(self) -> None:
        """Ends running requests with an error."""
        for resident, loaded in self.loaded():
            resident.loaded = None
            await asyncio.to_thread(loaded.close)
