"""What this machine has room for."""

import contextlib
import logging
import math
import os
import shutil
import sys
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial

import psutil

from appliance.engine.fit.forecast import CACHED_BATCH
from appliance.engine.fit.model_fit import ModelFit
from appliance.engine.fit.placement import MemoryBudget, Placement
from appliance.engine.hardware.gauge import Gauge
from appliance.engine.hardware.tuning import Tunings
from appliance.engine.llama.drivers.device import Device
from appliance.engine.llama.gpu.devices import devices_named, gpus, local_devices
from appliance.engine.llama.gpu.selection import remember_in
from appliance.errors import ApplianceError
from appliance.models.config import ModelConfig
from appliance.models.entry import ModelEntry
from appliance.store.home import Home
from appliance.store.settings import Settings

log = logging.getLogger(__name__)

UPLOAD_FROM = "GGML_OP_OFFLOAD_MIN_BATCH"
_MB, _GB = 1 << 20, 1 << 30
_SYSTEM_RAM = 2 * _GB  # what an otherwise idle PC uses
_PINNABLE_SHARE = 0.4  # of the RAM: most drivers have half of it, for this and all else that they keep there
_OVER_FILE_SIZE = 1.15  # context and buffers, for a model that is not here to be measured
# A long conversation's state takes 1 to 6 GB. The prompt cache's share is what idle slots may not take.
_MIN_RAM_CACHE, _RAM_CACHE_SHARE, _MAX_RAM_CACHE = 256 * _MB, 2 * _GB, 8 * _GB
_MIN_DISK_CACHE, _MAX_DISK_CACHE = 4 * _GB, 16 * _GB


@dataclass(frozen=True)
class Verdict:
    word: str  # "GPU", "GPU + RAM", "CPU", "too large", "workers", "remote", "unknown" or "unusable"
    reason: str


class Machine:
    def __init__(self, home: Home, settings: Settings) -> None:
        self.tunings = Tunings(home.tuning)
        self.gauge = Gauge(home.speeds, settings.cpu_kernels)
        self.cached_bytes: Callable[[], int] = lambda: 0  # what the prompt cache holds, and can give back
        self.saved_states: Callable[[], list[str]] = list  # and the identities of its prompts
        self._home, self._settings = home, settings
        remember_in(home)
        self._free_when_empty = 0
        self._ram_limit = settings.ram_limit_mb * _MB if settings.ram_limit_mb else math.inf

    @property
    def _reserve(self) -> int:
        return self._settings.gpu_reserve_mb * _MB

    def _devices(self, config: ModelConfig) -> dict[str, Device]:
        if config.gpu_layers == 0:
            return {}
        chosen = gpus() if config.devices is None else devices_named(config.devices)
        return {device.name: device for device in chosen if device.kind != "cpu"}

    def fit(
        self,
        entry: ModelEntry,
        loaded: Collection[Placement] = (),
        *,
        cpu_only: bool = False,
        tuned: bool = True,
    ) -> ModelFit:
        """With the memory that is free now, beside the models already loaded."""
        devices = {} if cpu_only else self._devices(entry.config)
        for endpoint in () if cpu_only else entry.config.workers:
            from appliance.engine.hardware.rpc_workers import lent_devices  # its cryptography is large

            devices |= {device.name: device for device in lent_devices(self._home, endpoint)}
        free = {name: device.memory()[0] for name, device in devices.items()}
        if not loaded:
            self._free_when_empty = self._free_ram([])
        budget = self._budget(self._free_ram(loaded), loaded, devices, free, beside_game=cpu_only)
        if tuned:
            entry = self.tunings.applied(entry, self.hardware(entry, cpu_only=cpu_only))
        speeds = partial(self.gauge.for_model, devices=devices.values(), measures=True)
        return ModelFit(entry, budget, devices, speeds, self.saved_states())

    def _free_ram(self, loaded: Collection[Placement]) -> int:
        """The system's figure may include mapped weights, and checkpoints that are yet to be made."""
        most = psutil.virtual_memory().available + self.cached_bytes()
        least = most - sum(other.mapped_bytes + other.checkpoint_bytes for other in loaded)
        expected = self._free_when_empty - sum(other.total_ram for other in loaded)
        return int(min(max(expected, least), most))

    def _within_limit(self, free: int, loaded: Collection[Placement]) -> int:
        return int(min(free, self._ram_limit - sum(other.total_ram for other in loaded)))

    def _ram_reserve(self, *, beside_game: bool = False) -> int:
        return int(max(_GB, psutil.virtual_memory().total // (4 if beside_game else 16)))

    def _budget(
        self,
        free_ram: int,
        loaded: Collection[Placement],
        devices: dict[str, Device],
        free: dict[str, int],
        *,
        beside_game: bool = False,
    ) -> MemoryBudget:
        stated = self._settings.ram_cache_mb
        reserve = self._ram_reserve(beside_game=beside_game) + (stated or 0) * _MB
        cache = _RAM_CACHE_SHARE if stated is None else 0
        ram = self._within_limit(free_ram, loaded)
        beyond_limit = free_ram - ram  # which serves for both
        return MemoryBudget(
            ram,
            {name: size - self._reserve for name, size in free.items()},
            reserve=max(reserve - beyond_limit, 0),
            cache=min(max(reserve + cache - beyond_limit, 0), cache),
            integrated=frozenset(name for name, device in devices.items() if device.shares_ram),
            remote=frozenset(name for name, device in devices.items() if device.backend == "RPC"),
            pinnable=_pinnable(devices.values()) - sum(other.pinned_bytes for other in loaded),
            maps_whole_files=sys.platform == "win32",
        )

    def ram_cache_bytes(self, loaded: Collection[Placement], coming: Placement | None = None) -> int:
        """What the models leave, up to a quarter of the machine's."""
        if (stated := self._settings.ram_cache_mb) is not None:
            return stated * _MB
        left = self._free_ram(loaded) - (coming.total_ram if coming else 0) - self._ram_reserve()
        left -= left % _MIN_RAM_CACHE  # so that it does not follow every flutter
        return int(max(min(left, psutil.virtual_memory().total // 4, _MAX_RAM_CACHE), _MIN_RAM_CACHE))

    def disk_cache_bytes(self) -> int:
        if (stated := self._settings.disk_cache_mb) is not None:
            return stated * _MB
        return max(min(shutil.disk_usage(self._home.root).free // 8, _MAX_DISK_CACHE), _MIN_DISK_CACHE)

    def is_short_of(
        self, size: int | None, loaded: Collection[Placement], coming: Placement | None = None
    ) -> bool:
        """On the best card, or in RAM if there is none. An unknown size takes the whole card."""
        ram = self._within_limit(self._free_ram(loaded), loaded) - (coming.total_ram if coming else 0)
        if cards := gpus():
            free = cards[0].memory()[0] - self._reserve
            free -= coming.device_bytes.get(cards[0].name, 0) if coming else 0
            return size is None or (min(free, ram) if cards[0].shares_ram else free) < size
        return size is not None and ram < size

    def hardware(self, entry: ModelEntry, *, cpu_only: bool = False) -> str:
        used = [] if cpu_only else self._devices(entry.config).values()
        return ", ".join(d.description for d in local_devices() if d.kind == "cpu" or d in used)

    def alone(self, entry: ModelEntry) -> ModelFit:
        """If nothing else were running here."""
        return self._alone_on(entry, self._devices(entry.config), measures=False)

    def _alone_on(self, entry: ModelEntry, devices: dict[str, Device], *, measures: bool) -> ModelFit:
        total = {name: device.memory()[1] for name, device in devices.items()}
        budget = self._budget(psutil.virtual_memory().total - _SYSTEM_RAM, [], devices, total)
        speeds = partial(self.gauge.for_model, devices=devices.values(), measures=measures)
        return ModelFit(entry, budget, devices, speeds, self.saved_states())

    def choose_upload_threshold(self, entry: ModelEntry, cards: list[Device]) -> None:
        """Each back end reads it once, as its driver opens, so one model's serves for the whole process."""
        named, is_local = entry.config.devices, entry.installed and entry.config.backend == "llama"
        devices = {card.name: card for card in cards if named is None or card.name in named}
        if not (devices and is_local):
            return
        with contextlib.suppress(ApplianceError):  # loading it will say what is wrong
            if self._alone_on(entry, devices, measures=False).placement().upload_from:
                tokens = self._alone_on(entry, devices, measures=True).placement().upload_from
                chosen = os.environ.setdefault(UPLOAD_FROM, str(tokens or CACHED_BATCH))
                log.info("Weights in RAM are sent to the card for batches of %s tokens or more", chosen)

    def verdict(self, entry: ModelEntry) -> Verdict:
        if obstacle := entry.obstacle:
            return Verdict("unusable", obstacle)
        try:
            fit = self.alone(entry)
            if entry.config.workers:
                return Verdict(
                    "workers", f"It is spread over {', '.join(entry.config.workers)} when it loads."
                )
            if entry.config.url:
                return Verdict("remote", f"It runs at {entry.config.url}.")
            if not entry.installed or entry.config.backend != "llama":
                return _guess(entry, fit.budget)
            placement = fit.placement()
        except ApplianceError as error:
            return Verdict("unusable", str(error))
        on_gpu = "GPU + RAM" if placement.cpu_layers or placement.cpu_expert_layers else "GPU"
        needs = ", ".join(f"{size / 1e9:.1f} GB of {name}" for name, size in placement.expected_bytes.items())
        word = (on_gpu if placement.layers else "CPU") if placement.fits else "too large"
        return Verdict(word, f"{placement.summary} It takes {needs}.")


def _pinnable(devices: Collection[Device]) -> float:
    if sys.platform == "linux" and all(device.backend in ("CUDA", "RPC") for device in devices):
        return math.inf
    return _PINNABLE_SHARE * psutil.virtual_memory().total


def _guess(entry: ModelEntry, budget: MemoryBudget) -> Verdict:
    if not entry.size:
        return Verdict("unknown", "Its size is not known until it is downloaded.")
    needed, video = entry.size * _OVER_FILE_SIZE, sum(budget.devices.values())
    video = video if entry.config.backend in ("llama", "diffusion", "songs") else 0
    if needed > budget.ram + max(video - sum(budget.devices[name] for name in budget.integrated), 0):
        word = "too large"
    elif needed <= video:
        word = "GPU"
    else:
        word = "GPU + RAM" if video else "CPU"
    has = f"{video / 1e9:.1f} GB of GPU memory and {budget.ram / 1e9:.1f} GB of RAM"
    return Verdict(word, f"It needs about {needed / 1e9:.1f} GB; this machine has {has} for models.")
