"""How much of a card's memory all programs hold together, asked without opening the card."""

import sys

from appliance.system.gpu.sensors import amd_memory_used, nvidia_memory_used


def used_by_all(bus: str, luid: int | None) -> int | None:
    """By the card's PCI address, or the number that Windows knows it by. None if nothing tells."""
    if (used := nvidia_memory_used(bus)) is not None:
        return used
    if sys.platform == "win32" and luid is not None:
        from appliance.system.windows import gpu_counters

        return gpu_counters.dedicated_usage(luid)
    return amd_memory_used(bus)
