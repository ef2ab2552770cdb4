"""What this PC has, how fast its parts are, and where a model would go."""

import ctypes
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace

from appliance.engine.fit.footprint import Footprint
from appliance.engine.fit.placement import Placement
from appliance.engine.fit.traffic import RAM, bytes_per_token
from appliance.engine.hardware.machine import Machine
from appliance.engine.llama import runtime
from appliance.engine.llama.drivers.backends import ggml
from appliance.engine.llama.gpu.devices import cpu, notes
from appliance.engine.llama.kernels import Kernels, covers
from appliance.engine.rates import Rates
from appliance.models.catalogue import Catalogue
from appliance.models.config import ModelConfig
from appliance.store.home import Home
from appliance.store.settings import load_settings
from appliance.system.gpu.sensors import read_sensors
from appliance.system.processes import prepare_child


@dataclass(frozen=True)
class Part:
    """A card, or the CPU with its RAM."""

    description: str
    backend: str
    rates: Rates
    measured: bool = True  # or its rates are only those of a usual one


@dataclass(frozen=True)
class Survey:
    parts: dict[str, Part]  # by the device's name, or RAM
    config: ModelConfig
    footprint: Footprint
    placement: Placement
    kernels: Kernels
    missed_types: list[str]  # of weights that the CPU multiplies without our kernels
    cards: list[str]  # those that a driver knows, whether or not the engine can use them
    notes: list[str]  # why it cannot

    @property
    def is_measured(self) -> bool:
        return all(self.parts[name].measured for name in self.reading_seconds())

    def reading_seconds(self, tokens: int = 1, history: int = 0) -> dict[str, float]:
        """On each part, for a step of so many tokens whose sequences hold `history` others in all."""
        experts = 1 - (1 - self.footprint.active_share) ** tokens
        read = bytes_per_token(replace(self.footprint, active_share=experts), self.placement, history)
        return {name: size / self.parts[name].rates.bandwidth for name, size in read.items()}


def own_process() -> ProcessPoolExecutor:
    """For whatever opens a card, since its driver keeps some of its memory until the process ends."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), prepare_child)


def _missed_types(footprint: Footprint, placement: Placement) -> list[str]:
    in_ram = set(footprint.dense_types.main if placement.cpu_layers else ())
    in_ram |= set(footprint.expert_types.main if placement.cpu_layers or placement.cpu_expert_layers else ())
    name = ggml("ggml_type_name", ctypes.c_char_p, ctypes.c_int)
    return [name(kind).decode().upper() for kind in sorted(in_ram) if not covers(kind)]


def _survey(home: Home) -> Survey:
    settings = load_settings(home)
    kernels, machine = runtime.use_kernels(settings.cpu_kernels), Machine(home, settings)
    fit = machine.fit(Catalogue(home).installed(None))
    placement, speeds = fit.placement(), machine.gauge.speeds(fit.devices.values())
    parts = {
        name: Part(device.description, device.backend, speeds.of(name), name in speeds.devices)
        for name, device in fit.devices.items()
    }
    parts[RAM] = Part(cpu().description, "CPU", speeds.cpu, speeds.cpu_measured)
    missed, cards = _missed_types(fit.footprint, placement), [card.name for card in read_sensors()]
    return Survey(parts, fit.entry.config, fit.footprint, placement, kernels, missed, cards, notes())


def survey(home: Home) -> Survey:
    """For this home's default model. No server may be running."""
    with own_process() as process:
        return process.submit(_survey, home).result()
