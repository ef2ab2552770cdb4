"""What this machine has room for."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import psutil
from msgspec import structs

from appliance.engine.embedder import LONGEST_BATCH, Pooling
from appliance.engine.fit.footprint import measure
from appliance.engine.fit.placement import GPU_CONTEXT, Placement, Room, place
from appliance.engine.llama.devices import Device, devices_named, gpus, local_devices, worker_devices
from appliance.engine.tuning import Tunings
from appliance.errors import ApplianceError
from appliance.models.config import ModelConfig
from appliance.models.entry import ModelEntry
from appliance.models.gguf_header import read_header
from appliance.store.home import Home
from appliance.store.settings import Settings

_MB = 1 << 20
_SYSTEM_RAM = 2048 * _MB  # what an otherwise idle PC uses
_OVER_FILE_SIZE = 1.15  # context and buffers, for a model that is not here to be measured
_PROJECTOR_OVER_WEIGHTS = 1.4  # its compute buffer, which depends on the picture


@dataclass(frozen=True)
class Prospect:
    """Where a model could go at this moment."""

    entry: ModelEntry
    room: Room
    devices: dict[str, Device] = field(default_factory=dict)

    def placement(self, room: Room | None = None) -> Placement:
        room = self._without_projector(room or self.room)
        alone = _place(self.entry, self.entry.config, room)
        draft = self.draft_placement(alone.context, room)
        return _place(self.entry, self.entry.config, room.without(draft)) if draft else alone

    def _projector_bytes(self) -> int:
        path = self.entry.projector
        return int(sum(read_header(path).tensor_bytes.values()) * _PROJECTOR_OVER_WEIGHTS) if path else 0

    def projector_device(self, room: Room) -> str | None:
        """The best card of this machine, unless it would take over a third of that."""
        local = (name for name in room.devices if self.devices[name].backend != "RPC")
        name = next(local, None) if self.entry.projector else None
        return name if name and 3 * self._projector_bytes() <= room.devices[name] else None

    def _without_projector(self, room: Room) -> Room:
        size = self._projector_bytes()
        if name := self.projector_device(room):
            return Room(room.ram, room.devices | {name: room.devices[name] - size})
        return Room(room.ram - size, room.devices)

    def draft_placement(self, context: int, room: Room) -> Placement | None:
        """A draft model goes first, since it is of use only where it is fast."""
        if not (draft := self.entry.draft) or not self.entry.config.speculate:
            return None
        if not draft.installed:
            raise ApplianceError(f"The draft model {draft.id} is not installed.")
        own = self.entry.config
        return _place(draft, structs.replace(draft.config, context=context, parallel=own.parallel), room)


def _place(entry: ModelEntry, config: ModelConfig, room: Room) -> Placement:
    header = entry.header()
    trained = header.trained_context or GPU_CONTEXT
    if (pooling := Pooling.of(entry)) and not pooling.in_pieces:
        # Positions beyond the trained ones do not exist in such a model.
        size = min(config.context or LONGEST_BATCH, trained)
        config = structs.replace(config, context=size, batch_size=size)
    return place(measure(header, entry.tensor_bytes()), config, trained, room)


@dataclass(frozen=True)
class Verdict:
    word: str  # "GPU", "GPU + RAM", "CPU", "too large", "workers", "remote", "unknown" or "unusable"
    reason: str


class Machine:
    def __init__(self, home: Home, settings: Settings) -> None:
        self.tunings = Tunings(home.tuning)
        self._reserve = settings.gpu_reserve_mb * _MB
        self._ram_limit = settings.ram_limit_mb * _MB if settings.ram_limit_mb else math.inf

    def _devices(self, config: ModelConfig) -> dict[str, Device]:
        if config.gpu_layers == 0:
            return {}
        chosen = gpus() if config.devices is None else devices_named(config.devices)
        return {device.name: device for device in chosen if device.kind != "cpu"}

    def prospect(
        self,
        entry: ModelEntry,
        loaded: Iterable[Placement] = (),
        *,
        cpu_only: bool = False,
        tuned: bool = True,
    ) -> Prospect:
        """With the memory that is free now, beside the models already loaded."""
        devices = {} if cpu_only else self._devices(entry.config)
        for endpoint in () if cpu_only else entry.config.workers:
            devices |= {device.name: device for device in worker_devices(endpoint)}
        room = Room(
            self._free_ram(list(loaded)),
            {name: device.memory()[0] - self._reserve for name, device in devices.items()},
        )
        if tuned:
            entry = self.tunings.applied(entry, self.hardware(entry, cpu_only=cpu_only))
        return Prospect(entry, room, devices)

    def _free_ram(self, loaded: list[Placement]) -> int:
        free = psutil.virtual_memory().available - sum(other.mapped_bytes for other in loaded)
        return int(min(free, self._ram_limit - sum(other.ram_bytes for other in loaded)))

    def is_short_of(self, size: int | None, loaded: list[Placement]) -> bool:
        """On the best card, or in RAM if there is none. An unknown size takes the whole card."""
        if cards := gpus():
            return size is None or cards[0].memory()[0] - self._reserve < size
        return size is not None and self._free_ram(loaded) < size

    def hardware(self, entry: ModelEntry, *, cpu_only: bool = False) -> str:
        used = [] if cpu_only else self._devices(entry.config).values()
        return ", ".join(d.description for d in local_devices() if d.kind == "cpu" or d in used)

    def alone(self, entry: ModelEntry) -> Prospect:
        """If nothing else were running here."""
        devices = self._devices(entry.config)
        ram = int(min(psutil.virtual_memory().total - _SYSTEM_RAM, self._ram_limit))
        return Prospect(
            entry, Room(ram, {name: d.memory()[1] - self._reserve for name, d in devices.items()}), devices
        )

    def verdict(self, entry: ModelEntry) -> Verdict:
        try:
            prospect = self.alone(entry)
            if entry.config.workers:
                return Verdict(
                    "workers", f"It is spread over {', '.join(entry.config.workers)} when it loads."
                )
            if entry.config.url:
                return Verdict("remote", f"It runs at {entry.config.url}.")
            if not entry.installed or entry.config.backend != "llama":
                return _guess(entry, prospect.room)
            placement = prospect.placement()
        except ApplianceError as error:
            return Verdict("unusable", str(error))
        on_gpu = "GPU + RAM" if placement.cpu_layers or placement.cpu_expert_layers else "GPU"
        needs = ", ".join(f"{size / 1e9:.1f} GB of {name}" for name, size in placement.expected_bytes.items())
        word = (on_gpu if placement.layers else "CPU") if placement.fits else "too large"
        return Verdict(word, f"{placement.summary} It takes {needs}.")


def _guess(entry: ModelEntry, room: Room) -> Verdict:
    if not entry.size:
        return Verdict("unknown", "Its size is not known until it is downloaded.")
    needed, video = entry.size * _OVER_FILE_SIZE, sum(room.devices.values())
    video = video if entry.config.backend in ("llama", "diffusion") else 0
    if needed <= video:
        word = "GPU"
    elif needed > video + room.ram:
        word = "too large"
    else:
        word = "GPU + RAM" if video else "CPU"
    has = f"{video / 1e9:.1f} GB of GPU memory and {room.ram / 1e9:.1f} GB of RAM"
    return Verdict(word, f"It needs about {needed / 1e9:.1f} GB; this machine has {has} for models.")
