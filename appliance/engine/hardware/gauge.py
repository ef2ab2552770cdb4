"""Measures this PC's CPU and cards, once, and remembers their rates."""

import contextlib
import logging
import threading
from collections.abc import Iterable
from pathlib import Path

import msgspec
import psutil

from appliance import __version__
from appliance.engine.fit.footprint import Footprint, Types
from appliance.engine.llama import kernels
from appliance.engine.llama.drivers.device import Device
from appliance.engine.llama.gpu.devices import cpu, leave_gpus_alone
from appliance.engine.llama.gpu.timing import time_device
from appliance.engine.llama.runtime import ENGINE_VERSION
from appliance.engine.rates import USUAL_CPU, Rates, Speeds, blend
from appliance.errors import ApplianceError
from appliance.store.home import write_private
from appliance.system.cores import default_threads

log = logging.getLogger(__name__)

_ROOM = 3 << 29
_SMALL_MODEL = 500e6  # bytes; it leaves the fit nothing to weigh, and should start at once
_GLANCE_SECONDS, _BUSY_PERCENT = 0.05, 30
_one_at_a_time = threading.Lock()  # two would slow each other


def _is_free(card: Device) -> bool:
    """A driver may lend RAM to a card that is full, whose pace would be taken for the card's."""
    return not leave_gpus_alone.is_set() and card.memory()[0] >= _ROOM


class Gauge:
    def __init__(self, path: Path, cpu_kernels: str) -> None:
        self._path, self._cpu_kernels = path, cpu_kernels
        self._known: dict[str, Rates] = {}
        self._doubtful: dict[str, Rates | None] = {}  # failed, or taken on a busy CPU: not for the next start

    def _read(self) -> dict[str, Rates]:
        with contextlib.suppress(OSError, msgspec.DecodeError):
            stored = msgspec.json.decode(self._path.read_bytes(), type=dict[str, Rates])
            return {
                key: rates for key, rates in stored.items() if min(rates.bandwidth, rates.multiply_adds) > 0
            }
        return {}

    def _write(self, stored: dict[str, Rates]) -> None:
        with contextlib.suppress(OSError, ApplianceError):  # the next start measures again
            self._path.parent.mkdir(exist_ok=True)
            write_private(self._path, msgspec.json.format(msgspec.json.encode(stored)).decode())

    def _rates(
        self, device: Device, weight_type: int | None = None, *, measures: bool = True
    ) -> Rates | None:
        key = f"{device.name}: {device.description}, Appliance {__version__}, engine {ENGINE_VERSION}"
        if device.kind == "cpu":
            key += f", {default_threads()} threads, kernels {self._cpu_kernels}, type {weight_type}"
        if key not in self._known:
            self._known = self._read() | self._known
        if measures and key not in self._known and (device.kind == "cpu" or _is_free(device)):
            with _one_at_a_time:
                if key not in self._known | self._doubtful:
                    self._measure(key, device, weight_type)
        return self._known.get(key) or self._doubtful.get(key)

    def _measure(self, key: str, device: Device, weight_type: int | None) -> None:
        is_busy = device.kind == "cpu" and psutil.cpu_percent(_GLANCE_SECONDS) > _BUSY_PERCENT
        kernels.use(self._cpu_kernels)
        try:
            rates = time_device(device, default_threads(), weight_type)
        except ApplianceError as error:
            log.info("%s was not measured: %s", device.name, error)
            self._doubtful[key] = None
            return
        log.info("Measured %s: %s", key, rates)
        if is_busy:
            self._doubtful[key] = rates
        else:
            self._known = self._read() | self._known | {key: rates}
            self._write(self._known)

    def _of_cards(self, devices: Iterable[Device], *, measures: bool) -> dict[str, Rates]:
        return {device.name: rates for device in devices if (rates := self._rates(device, measures=measures))}

    def speeds(self, devices: Iterable[Device]) -> Speeds:
        """The CPU's bandwidth is then the RAM's."""
        ram = self._rates(cpu())
        return Speeds(ram or USUAL_CPU, self._of_cards(devices, measures=True), cpu_measured=bool(ram))

    def for_model(self, footprint: Footprint, devices: Iterable[Device], *, measures: bool) -> Speeds:
        """The CPU is timed on each of its main types, since some are slow to unpack."""
        measures = measures and footprint.weights > _SMALL_MODEL

        def of_cpu(types: Types) -> Rates | None:
            found = [(self._rates(cpu(), kind, measures=measures), size) for kind, size in types.main.items()]
            known = [(rates, size) for rates, size in found if rates]
            return blend(known) if known and len(known) == len(found) else None

        dense, cards = of_cpu(footprint.dense_types), self._of_cards(devices, measures=measures)
        return Speeds(dense or USUAL_CPU, cards, of_cpu(footprint.expert_types), cpu_measured=bool(dense))

    def forget(self) -> None:
        with _one_at_a_time:
            self._known, self._doubtful = {}, {}
            self._path.unlink(missing_ok=True)
