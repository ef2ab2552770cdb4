"""How fast a PC's parts are."""

from collections.abc import Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Rates:
    """Of the CPU or a card, each in a second."""

    bandwidth: float  # bytes of weights that it multiplies by one token
    multiply_adds: float  # by many tokens
    upload: float = 0  # bytes that cross its link from pinned RAM
    mapped_upload: float = 0  # and from any other


# An RTX 3060 on PCIe 4 and eight cores with DDR4, for what has not been measured.
USUAL_CARD, USUAL_CPU = Rates(330e9, 20e12, 24e9, 10e9), Rates(40e9, 600e9)


def blend(parts: Sequence[tuple[Rates, int]]) -> Rates:
    """Of the CPU, on weights of several types, each with its bytes."""
    total = sum(size for _, size in parts)
    return Rates(
        total / sum(size / rates.bandwidth for rates, size in parts),
        total / sum(size / rates.multiply_adds for rates, size in parts),
    )


@dataclass(frozen=True)
class Speeds:
    cpu: Rates = USUAL_CPU
    devices: dict[str, Rates] = field(default_factory=dict)  # those that were measured
    experts: Rates | None = None  # the CPU's on a model's experts, whose types are seldom the others'
    cpu_measured: bool = True

    def of(self, device: str) -> Rates:
        return self.devices.get(device, USUAL_CARD)


UNMEASURED = Speeds(cpu_measured=False)
