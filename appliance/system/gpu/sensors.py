"""What a GPU's driver says of its load, heat and power: NVIDIA's by NVML, and AMD's on Linux by sysfs."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import pynvml

T = TypeVar("T")

_DRM = Path("/sys/class/drm")


@dataclass(frozen=True)
class GpuSensors:
    """None is what the driver does not give."""

    name: str
    load_percent: float | None
    celsius: float | None
    watts: float | None


@functools.cache
def _nvidia_cards() -> list[Any]:
    if _ask(lambda: pynvml.nvmlInit() or True) is None:  # there is no such driver
        return []
    handles = (
        _ask(pynvml.nvmlDeviceGetHandleByIndex, at) for at in range(_ask(pynvml.nvmlDeviceGetCount) or 0)
    )
    return [handle for handle in handles if handle is not None]


def _ask(question: Callable[..., T], *arguments: object) -> T | None:
    try:
        return question(*arguments)
    except (pynvml.NVMLError, UnicodeError):
        return None


def _nvidia(card: Any) -> GpuSensors:
    rates, milliwatts = (
        _ask(pynvml.nvmlDeviceGetUtilizationRates, card),
        _ask(pynvml.nvmlDeviceGetPowerUsage, card),
    )
    celsius = _ask(pynvml.nvmlDeviceGetTemperatureV, card, pynvml.NVML_TEMPERATURE_GPU)
    if celsius is None:  # an older driver
        celsius = _ask(pynvml.nvmlDeviceGetTemperature, card, pynvml.NVML_TEMPERATURE_GPU)
    return GpuSensors(
        _ask(pynvml.nvmlDeviceGetName, card) or "NVIDIA GPU",
        None if rates is None else rates.gpu,
        celsius,
        None if milliwatts is None else milliwatts / 1000,
    )


def _first_number(folder: Path, unit: float, *patterns: str) -> float | None:
    for path in (path for pattern in patterns for path in folder.glob(pattern)):
        try:
            return int(path.read_text()) / unit
        except (OSError, ValueError):  # a card that sleeps refuses
            continue
    return None


def _amd(device: Path) -> GpuSensors:
    return GpuSensors(
        f"AMD {device.parent.name}",
        _first_number(device, 1, "gpu_busy_percent"),
        _first_number(device, 1e3, "hwmon/*/temp1_input"),
        _first_number(device, 1e6, "hwmon/*/power1_average", "hwmon/*/power1_input"),
    )


def read_sensors() -> list[GpuSensors]:
    amd = sorted(path.parent for path in _DRM.glob("card*/device/gpu_busy_percent"))
    return [*map(_nvidia, _nvidia_cards()), *map(_amd, amd)]


def memory_bandwidth(name: str) -> float | None:
    """That of the card with this name, in bytes a second, if its driver tells."""
    for card in _nvidia_cards():
        if _ask(pynvml.nvmlDeviceGetName, card) == name:
            megahertz = _ask(pynvml.nvmlDeviceGetMaxClockInfo, card, pynvml.NVML_CLOCK_MEM)
            bits = _ask(pynvml.nvmlDeviceGetMemoryBusWidth, card)
            return 2e6 * megahertz * bits / 8 if megahertz and bits else None  # two transfers a cycle
    return None


def amd_memory_used(bus: str) -> int | None:
    """By all programs, on the card at this PCI address."""
    devices = (path for path in _DRM.glob("card*/device") if path.resolve().name == bus)
    used = next((_first_number(device, 1, "mem_info_vram_used") for device in devices), None)
    return None if used is None else int(used)


def nvidia_driver() -> str | None:
    return _ask(pynvml.nvmlSystemGetDriverVersion) if _nvidia_cards() else None


def nvidia_memory_used(bus: str) -> int | None:
    """By all programs, on the card at this PCI address."""
    card = _ask(pynvml.nvmlDeviceGetHandleByPciBusId, bus) if bus and _nvidia_cards() else None
    # The first version of the call would count what the driver reserves, which no back end's total includes.
    memory = _ask(pynvml.nvmlDeviceGetMemoryInfo, card, pynvml.nvmlMemory_v2) if card else None
    return None if memory is None else int(memory.used)
