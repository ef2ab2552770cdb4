"""Something that a model's layers can run on."""

import ctypes
from dataclasses import dataclass, field

from appliance.engine.llama.drivers import cards
from appliance.engine.llama.drivers.backends import ggml
from appliance.engine.llama.drivers.cards import Card, Kind
from appliance.errors import Unavailable
from appliance.system.gpu.video_memory import used_by_all


@dataclass(frozen=True)
class Device:
    address: int  # 0 for a card that is left alone
    name: str
    description: str
    kind: Kind
    backend: str
    card: Card | None = field(default=None, compare=False)

    @classmethod
    def at(cls, handle: int) -> "Device":
        return cls(handle, *cards.identify(handle))

    @classmethod
    def of(cls, card: Card, handle: int = 0) -> "Device":
        return cls(handle, card.name, card.description, card.kind, card.backend, card)

    @property
    def handle(self) -> int:
        if not self.address:
            raise Unavailable(f"{self.name} is left alone in game mode.", retry_after=60)
        return self.address

    @property
    def shares_ram(self) -> bool:
        return self.kind == "integrated" or self.backend == "MTL"

    def memory(self) -> tuple[int, int]:
        """Free and total bytes."""
        card = self.card
        free, total = (card.total, card.total) if card and not self.address else cards.memory(self.handle)
        # On Windows the driver gives this process's budget, which hardly falls when a game has the card.
        used = used_by_all(card.bus, card.luid) if card and not self.shares_ram else None
        return free if used is None else max(min(free, total - used), 0), total


def cpu_buffer_type() -> int:
    return ggml("ggml_backend_cpu_buffer_type", ctypes.c_void_p)()
