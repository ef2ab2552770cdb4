"""The card that a race runs on, and how a smaller one is made of it."""

import ctypes
import os
import re
import sys
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

from appliance.bench.survey import own_process
from appliance.engine.llama.drivers.backends import ggml
from appliance.engine.llama.drivers.device import Device
from appliance.engine.llama.gpu.devices import devices_named, gpus, local_devices, notes, worker_devices
from appliance.errors import ApplianceError
from benchmarks.llama_server import run_program
from bootstrap.native import cmake_flags
from bootstrap.wheels import engine_wheel

_PIECE = 1 << 30  # Vulkan's buffers have a largest size


@dataclass(frozen=True)
class Card:
    name: str
    description: str
    backend: str
    free: int
    shares_ram: bool
    worker: str | None

    @property
    def config(self) -> dict[str, Any]:
        """For models.toml."""
        return {"devices": [], "workers": [self.worker]} if self.worker else {"devices": [self.name]}

    def as_llama_cpp_sees_it(self) -> tuple[list[str], int]:
        """The flags that choose it, and its free bytes. llama.cpp may number the cards otherwise."""
        rpc = ["--rpc", self.worker] if self.worker else []
        listed = run_program("llama-server", [*rpc, "--list-devices"])
        line = rf"({self.backend}\d*): {re.escape(self.description)}\s+\(\d+ MiB, (\d+) MiB free\)"
        if not (found := re.search(line, listed)):
            raise ApplianceError(f"llama-server does not find {self.description} on {self.backend}. {listed}")
        return [*rpc, "--device", found[1]], int(found[2]) << 20


def _best(worker: str | None, vulkan: bool) -> Card:
    devices: list[Device] = worker_devices(worker) if worker else gpus()
    if vulkan:
        others = sorted(local_devices(), key=lambda device: (device.kind != "gpu", -device.memory()[1]))
        devices = [device for device in (*devices, *others) if device.backend == "Vulkan"]
    if not devices:
        raise ApplianceError(" ".join([f"{'Vulkan' if vulkan else 'The engine'} finds no GPU.", *notes()]))
    best = devices[0]
    return Card(best.name, best.description, best.backend, best.memory()[0], best.shares_ram, worker)


def find_card(worker: str | None = None, *, vulkan: bool = False) -> Card:
    with own_process() as process:
        return process.submit(_best, worker, vulkan).result()


def _vulkan_engine() -> Path:
    """Its libraries, beside the installed engine's."""
    wheel = engine_wheel(Path(sys.executable), cmake_flags("vulkan"))
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(wheel.parent, [n for n in archive.namelist() if n.startswith("llama_cpp/lib/")])
    return wheel.parent / "llama_cpp" / "lib"


@contextmanager
def chosen_card(worker: str | None, *, vulkan: bool) -> Iterator[Card]:
    """Meanwhile, every process that we start has an engine that can use it."""
    with ExitStack() as stack:
        card = find_card(worker)  # so nothing is compiled for a PC that has none
        if vulkan and card.backend != "Vulkan":
            if worker:
                raise ApplianceError("A worker chooses its own back end.")
            try:
                card = find_card(vulkan=True)
            except ApplianceError:
                stack.enter_context(patch.dict(os.environ, LLAMA_CPP_LIB_PATH=str(_vulkan_engine())))
                card = find_card(vulkan=True)
        yield card


def _hold(name: str, left: int) -> int:
    (device,), pointer = devices_named([name]), ctypes.c_void_p
    kind = ggml("ggml_backend_dev_buffer_type", pointer, pointer)(device.handle)
    allocate = ggml("ggml_backend_buft_alloc_buffer", pointer, pointer, ctypes.c_size_t)
    wanted = device.memory()[0] - left
    for held in range(0, wanted, _PIECE):
        if not (buffer := allocate(kind, min(wanted - held, _PIECE))):
            return held
        ggml("ggml_backend_buffer_clear", None, pointer, ctypes.c_uint8)(buffer, 0)  # now it is taken
    return max(wanted, 0)


@contextmanager
def holding(name: str, left: int) -> Iterator[int]:
    """Takes all of a device's free memory but so many bytes, and yields how many that was."""
    with own_process() as process:
        yield process.submit(_hold, name, left).result()
