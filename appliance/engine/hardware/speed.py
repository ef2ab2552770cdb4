"""Guesses how fast a model would write, before it is downloaded.

Each token reads every weight in use once, so memory's bandwidth sets the pace.
"""

import re

from appliance.engine.hardware.gauge import Gauge
from appliance.engine.hardware.machine import Machine
from appliance.engine.llama.drivers.device import Device
from appliance.models.entry import ModelEntry
from appliance.system.cores import default_threads
from appliance.system.gpu.sensors import memory_bandwidth

_RAM_EFFICIENCY, _GPU_EFFICIENCY = 0.5, 0.65
_MAX_FOR_A_CORE = 20e9  # bytes a second; beyond that, unpacking the weights sets the pace
_READS_OF_A_CARD = 30  # a second: gaming cards can read all of their memory about so often
_TOKEN_SECONDS = 0.003  # whatever the weights
_CONTEXT_SHARE = 0.13  # of a card's memory
_PRECISE_CORE = 1.4  # the weights that every token uses are stored with more bits than the experts
_EXPERTS = re.compile(r"(\d+(?:\.\d+)?)b-a(\d+(?:\.\d+)?)b", re.IGNORECASE)  # as in 35B-A3B


def ram_bandwidth(gauge: Gauge) -> float:
    """In bytes a second, as far as the engine's threads can use it."""
    return min(gauge.speeds(()).cpu.bandwidth, default_threads() * _MAX_FOR_A_CORE)


def _card_bandwidth(card: Device) -> float:
    return memory_bandwidth(card.description) or _READS_OF_A_CARD * card.memory()[1]


def _active_share(entry: ModelEntry) -> float:
    named = _EXPERTS.search(entry.config.file or entry.id)
    share = entry.config.active_share or (float(named[2]) / max(float(named[1]), 0.1) if named else 1)
    return min(share * _PRECISE_CORE, 1)


def tokens_per_second(machine: Machine, entry: ModelEntry) -> float:
    """For one short chat, without speculation."""
    fit, left, seconds = machine.alone(entry), float(entry.size), 0.0
    for name, room in fit.budget.devices.items():
        if name not in fit.budget.integrated:
            held = min(left, max(room, 0) * (1 - _CONTEXT_SHARE))
            seconds += held / (_GPU_EFFICIENCY * _card_bandwidth(fit.devices[name]))
            left -= held
    if left:
        seconds += left / (_RAM_EFFICIENCY * ram_bandwidth(machine.gauge))
    return 1 / (seconds * _active_share(entry) + _TOKEN_SECONDS)
