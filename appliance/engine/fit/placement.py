"""What a model needs, the budget that there is, and the plan that joins them."""

from collections import Counter
from dataclasses import dataclass, field, replace

from appliance.engine.fit.footprint import Footprint
from appliance.models.config import KvType, LoadMode, ModelConfig


@dataclass(frozen=True)
class Needs:
    footprint: Footprint
    config: ModelConfig
    longest_context: int  # that it has positions for
    projector_bytes: int = 0
    draft: "Needs | None" = None  # a smaller model, or a head in a file of its own
    last_kv_type: KvType | None = None  # which its saved prompts have

    @property
    def allows_small_kv(self) -> bool:
        return self.footprint.quantizable_kv and self.config.flash_attention is not False


@dataclass(frozen=True)
class Placement:
    context: int
    kv_type: KvType
    parallel: int
    batch_size: int  # tokens in one call to decode
    ubatch_size: int  # and in one pass through the layers
    mtp: bool  # this file's multi-token prediction head is loaded
    rollback: int  # tokens that recurrent layers can take back without a checkpoint
    layers: dict[str, int]  # by device, in the model's order; the output counts as one more layer
    cpu_layers: int
    cpu_expert_layers: int  # the first layers, whose experts stay in RAM
    expert_cache_bytes: int
    uploaded_bytes: int  # weights in RAM that are sent to a GPU for each big batch
    load_mode: LoadMode | None  # None leaves it to llama.cpp
    projector_device: str | None
    draft: "Placement | None"
    # These include the projector and the draft.
    device_bytes: dict[str, int]
    ram_bytes: int
    mapped_bytes: int  # the weights among `ram_bytes`, which the system may count as free
    shared_bytes: int  # those of `device_bytes` that are RAM too
    checkpoint_bytes: int  # the most that the engine may hold, beside `ram_bytes`
    missing_bytes: int  # beyond the budget
    summary: str = ""

    @property
    def fits(self) -> bool:
        return not self.missing_bytes

    @property
    def uploads_weights(self) -> bool:
        return self.uploaded_bytes > 0

    @property
    def total_ram(self) -> int:
        return self.ram_bytes + self.shared_bytes + self.checkpoint_bytes

    @property
    def expected_bytes(self) -> dict[str, int]:
        """What llama.cpp allocates."""
        return self.device_bytes | {"RAM": self.ram_bytes}


@dataclass(frozen=True)
class MemoryBudget:
    """Bytes that a model may take."""

    ram: int
    devices: dict[str, int] = field(default_factory=dict)  # the best first
    reserve: int = 0  # of `ram`, left to other programs unless a short context for two needs it
    slack: int = 0  # of `reserve`, which a model may take to keep its KV type
    cache: int = 0  # of `ram`, left to the prompt cache unless the context or the head needs it
    integrated: frozenset[str] = frozenset()  # devices whose memory is RAM
    remote: frozenset[str] = frozenset()

    def _adding(self, other: Placement, sign: int) -> "MemoryBudget":
        taken = Counter(other.device_bytes)
        devices = {name: size + sign * taken[name] for name, size in self.devices.items()}
        return replace(self, ram=self.ram + sign * other.total_ram, devices=devices)

    def beside(self, other: Placement) -> "MemoryBudget":
        """Once that is loaded too."""
        return self._adding(other, -1)

    def after(self, other: Placement) -> "MemoryBudget":
        """Once that is unloaded."""
        return self._adding(other, 1)
