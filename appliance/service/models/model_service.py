"""Which model answers a request, and when models come and go."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any, Literal, TypeVar

from appliance.access.callers import Caller
from appliance.chat.chat_model import ChatModel
from appliance.chat.vector_model import VectorModel
from appliance.engine.engine import Engine
from appliance.engine.fit.model_fit import ModelFit
from appliance.engine.fit.placement import Placement
from appliance.engine.hardware.machine import Machine
from appliance.engine.llama.gpu.devices import before_opening, leave_gpus_alone
from appliance.engine.llama.runtime import use_kernels
from appliance.engine.loading import heap
from appliance.engine.loading.card_watch import CardWatch
from appliance.engine.loading.loaded import LoadedModel
from appliance.engine.loading.pool import ModelPool, Resident
from appliance.engine.prefixes.prefix_cache import PrefixCache
from appliance.errors import ApplianceError, InvalidRequest, ModelNotFound, Unavailable
from appliance.media.choice import ModelChoice
from appliance.models.catalogue import Catalogue
from appliance.models.config import Task
from appliance.models.entry import ModelEntry
from appliance.service.models.crash_guard import guarding
from appliance.service.models.game_mode import BY_OWNER, GameMode
from appliance.service.startup import Startup
from appliance.system.background import Background
from appliance.system.scopes import Whose, everyone

log = logging.getLogger(__name__)

M = TypeVar("M")
Loader = Callable[[ModelFit, PrefixCache], LoadedModel]

RESCAN_SECONDS = 2.0
MAINTENANCE_SECONDS = 3.0


def _adapt(loaded: LoadedModel) -> ChatModel | VectorModel:
    return ChatModel(loaded) if isinstance(loaded.engine, Engine) else VectorModel(loaded)


class ModelService:
    HANDED_OVER = ("_overrides",)

    def __init__(self, launch: Startup, loader: Loader) -> None:
        self._home, self._settings = launch.home, launch.settings
        self._overrides = (launch.model, launch.context)
        self.machine = Machine(launch.home, launch.settings)
        sizes = self.machine.ram_cache_bytes([]), self.machine.disk_cache_bytes()
        self.prefixes = prefixes = PrefixCache(launch.home.prompt_cache, *sizes)
        self.machine.cached_bytes, self.machine.saved_states = prefixes.held_bytes, prefixes.models

        def load(fit: ModelFit) -> LoadedModel:
            use_kernels(launch.settings.cpu_kernels)
            prefixes.resize(self.machine.ram_cache_bytes(self.pool.placements(), fit.placement()))
            with guarding(launch.home.crashed_loads, fit.entry):
                return loader(fit, prefixes)

        self.pool: ModelPool[ChatModel | VectorModel] = ModelPool(
            _adapt, self.machine, launch.settings.max_queue, load, lambda: self._default
        )
        self.game_mode = GameMode(None if launch.private else launch.home.game_mode)
        if self.game_mode.reason:
            leave_gpus_alone.set()
        self._mistake: str | None = None  # in models.toml, since it was last read whole
        self.reread()
        before_opening["uploads"] = lambda cards: self.machine.choose_upload_threshold(self._default, cards)
        self.other_gpu_users: list[Callable[[], Awaitable[None]]] = []
        self._started = False
        self._is_idle = launch.idle
        self._is_private = launch.private  # its one command was asked for, game or no game
        self.background = Background()

    def reread(self) -> None:
        self._edited, self._scanned = self._last_edit(), time.monotonic()
        self.latest, self._default = self._read_catalogue()

    def _read_catalogue(self) -> tuple[Catalogue, ModelEntry]:
        catalogue = Catalogue(self._home, *self._overrides)
        return catalogue, catalogue.find(None)

    def _last_edit(self) -> int:
        path = self._home.catalogue
        return path.stat().st_mtime_ns if path.exists() else 0

    async def catalogue(self, *, rescan: bool = False, force: bool = False) -> Catalogue:
        """Read again if models.toml has changed or, with `rescan`, if the last look for files is old."""
        edited = self._last_edit()
        if force or edited != self._edited or (rescan and time.monotonic() - self._scanned > RESCAN_SECONDS):
            try:
                self.latest, self._default = await asyncio.to_thread(self._read_catalogue)
                self._mistake = None
            except ApplianceError as error:
                self._mistake = str(error)
                if edited != self._edited:
                    log.error("Keeping the models as they were. %s", error)
            self._edited, self._scanned = edited, time.monotonic()
        return self.latest

    def forget_overrides(self) -> None:
        """The owner has chosen a default, which outranks --model and its --ctx."""
        self._overrides = (None, None)

    async def look_up(self, question: Callable[[Catalogue], M]) -> M:
        """Off the event loop, since it may read headers. If it fails, the files are looked for again."""
        with contextlib.suppress(ModelNotFound, Unavailable):
            return await asyncio.to_thread(question, await self.catalogue())
        return await asyncio.to_thread(question, await self.catalogue(rescan=True))

    async def installed(self, name: str | None) -> ModelEntry:
        return await self.look_up(lambda catalogue: catalogue.installed(name))

    async def for_request(self, name: str | None, caller: Caller, task: Task = "chat") -> ModelEntry:
        entry = await self.look_up(lambda catalogue: ModelChoice(catalogue, caller).for_task(task, name))
        stand_in = self.latest.game_mode_id if task == "chat" else None
        if self.game_mode.reason and stand_in and caller.may_use(stand_in):
            return await self.installed(stand_in)
        return entry

    def in_game_mode(self) -> bool:
        return bool(self.game_mode.reason)

    def require_gpu(self) -> None:
        if reason := self.game_mode.reason:
            raise Unavailable(
                f"The server is in game mode, as {reason}. `appliance resume` ends it.", retry_after=60
            )

    @asynccontextmanager
    async def lease(self, entry: ModelEntry, key: str, kind: type[M]) -> AsyncIterator[M]:
        if entry.id != self.latest.game_mode_id:
            self.require_gpu()
        cpu_only = bool(self.game_mode.reason)
        async with self.pool.lease(entry, key, cpu_only=cpu_only, vectors=kind is VectorModel) as model:
            if not isinstance(model, kind):
                raise Unavailable(f"The file of {entry.id} has changed since it was loaded. Unload it.")
            yield model

    @asynccontextmanager
    async def making_room(self, size: int | None) -> AsyncIterator[bool]:
        """For a media job. If the default model steps aside for it, it comes back afterwards."""
        self.require_gpu()
        was_loaded = self.latest.default_id in self.pool.residents
        async with self.pool.making_room(size) as was_short:
            try:
                yield was_short
            finally:
                if was_short and was_loaded:
                    self.background.once("Loading the default model", self._reload())

    async def load(self, name: str | None) -> None:
        entry = await self.installed(name)
        if entry.config.backend != "llama":
            raise InvalidRequest(f"{entry.id} is loaded when it is used, and unloaded soon after.")
        async with self.lease(entry, "load", object):
            pass

    def describe_default(self) -> list[str]:
        return [m.placement.summary for r, m in self.pool.loaded() if r.entry.id == self.latest.default_id]

    def context_of(self, entry: ModelEntry) -> int | None:
        return self.placement_of(entry).context if entry.config.backend == "llama" else None

    def placement_of(self, entry: ModelEntry) -> Placement:
        """As it is loaded, or as it would be."""
        resident = self.pool.residents.get(entry.id)
        if resident and resident.loaded:
            return resident.loaded.placement
        return self.machine.alone(entry).placement()

    @property
    def status(self) -> Literal["ok", "loading", "paused", "error"]:
        if self.game_mode.reason:
            return "ok" if self.latest.game_mode_id else "paused"
        if not self._started:
            return "loading"
        healthy = self.latest.default_id not in self.pool.failures and self._default.installed
        return "ok" if healthy else "error"

    @property
    def problem(self) -> str | None:
        return self.pool.failures.get(self.latest.default_id) or self._mistake

    def seconds_left(self, resident: Resident[Any]) -> float:
        """Until it is unloaded for want of use."""
        idle = 0 if resident.requests else time.monotonic() - resident.last_used
        return self._seconds_kept(resident) - idle

    def _seconds_kept(self, resident: Resident[Any]) -> float:
        usual = 60 * self._settings.idle_unload_minutes or math.inf
        return usual if resident.kept_seconds is None else resident.kept_seconds

    def keep(self, model_id: str, seconds: float | None, caller: Caller) -> None:
        """How long it stays when idle. Others use it too, so only the owner may shorten that."""
        resident = self.pool.residents.get(model_id)
        if resident and seconds is not None and (caller.is_owner or seconds > self._seconds_kept(resident)):
            self.pool.keep(model_id, seconds)

    async def clear_cache(self, whose: Whose = everyone) -> None:
        for model in [resident.loading.result() for resident, _ in self.pool.loaded()]:
            if isinstance(model, ChatModel):
                model.read_ahead.forget(whose)
                await asyncio.wrap_future(model.engine.forget(whose))
        await asyncio.to_thread(self.prefixes.forget, whose)

    async def pause(self, reason: str) -> None:
        """Returns when running requests have ended and the memory is free."""
        self.game_mode.reason = reason
        leave_gpus_alone.set()
        await self.game_mode.store()
        await self.pool.unload(lambda resident: not resident.cpu_only)
        for leave in self.other_gpu_users:
            await leave()

    async def resume(self) -> None:
        self.game_mode.reason = None
        leave_gpus_alone.clear()
        self.background.once("Loading the default model", self._reload())
        await self.game_mode.store()

    async def _reload(self) -> None:
        await self.pool.unload(lambda resident: resident.cpu_only)
        with contextlib.suppress(ApplianceError):  # the pool keeps the reason
            await self.load(None)

    async def _watch_programs(self) -> None:
        programs = [] if self._is_private else self._settings.pause_for
        # The program that paused it may have been taken off the list since.
        if programs or self.game_mode.reason not in (None, BY_OWNER):
            started, all_ended = await asyncio.to_thread(self.game_mode.watch_programs, programs)
            if started and not self.game_mode.reason:
                self.background.once("Entering game mode", self.pause(started))
            elif all_ended:
                await self.resume()

    async def _retry_workers(self) -> None:
        if self.status == "error" and self._default.config.workers:
            with contextlib.suppress(ApplianceError):  # they may be back
                await self.load(None)

    async def _unload_idle(self) -> None:
        await self.pool.unload(lambda resident: self.seconds_left(resident) < 0)

    async def _return_memory(self) -> None:
        if not self.pool.is_loading:  # models have gone, or other programs have come
            size = self.machine.ram_cache_bytes(self.pool.placements())
            await asyncio.to_thread(self.prefixes.resize, size)
        await asyncio.to_thread(heap.return_free_pages)

    async def start(self) -> None:
        chores: dict[str, Callable[[], Awaitable[object]]] = {
            "Watching for games": self._watch_programs,
            "Reading models.toml": self.catalogue,
            "Reaching the RPC workers": self._retry_workers,
            "Unloading idle models": self._unload_idle,
            "Giving memory back": self._return_memory,
            "Planning models anew": CardWatch(self.pool, self._settings).look,
        }
        for name, step in chores.items():
            self.background.repeat(name, step, MAINTENANCE_SECONDS, at_once=False)
        try:
            if not (self.game_mode.reason or self._is_idle):
                await self.load(None)
        finally:
            self._started = True

    async def close(self) -> None:
        self.background.cancel()
        await self.pool.close()
        await asyncio.to_thread(self.prefixes.close)
