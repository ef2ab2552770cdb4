"""What a model needs, the budget that there is, and the plan that joins them."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from appliance.engine.fit.footprint import Footprint
from appliance.engine.rates import UNMEASURED, Speeds
from appliance.models.config import KvType, LoadMode, ModelConfig


class Saved(NamedTuple):
    """The choices that a model's saved prompts belong to."""

    kv_type: KvType
    has_head: bool


@dataclass(frozen=True)
class Forecast:
    # Tokens a second, for one stream.
    writing: float
    reading: float
    overall: float  # written in a typical request, over all of its time
    step: float  # seconds for one token, with no draft
    hit_rate: float  # of the expert cache
    is_measured: bool  # it rests on this PC's own rates, and none that are only usual


@dataclass(frozen=True)
class Needs:
    footprint: Footprint
    config: ModelConfig
    longest_context: int  # that it has positions for
    projector_bytes: int = 0
    draft: "Needs | None" = None  # a smaller model, or a head in a file of its own
    speeds: Speeds = UNMEASURED  # this PC's, with this model's types
    saved: Saved | None = None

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
    checkpoints_on_card: bool = False  # there is room for the latest of each slot
    pinned_bytes: int = 0  # the weights among `ram_bytes` that a card can fetch at its link's full speed
    on_disk_bytes: int = 0  # a table that stays there
    expert_cache_cpu_share: float = 0
    upload_from: int | None = None  # tokens in a batch, from which `uploaded_bytes` are worth sending
    forecast: Forecast | None = None
    summary: str = ""

    @property
    def speed(self) -> float:
        """What plans are compared by."""
        return self.forecast.overall if self.forecast else 0

    @property
    def has_head(self) -> bool:
        return self.mtp or bool(self.draft and self.draft.mtp)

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
    cache: int = 0  # of `ram`, left to the prompt cache unless the context or the head needs it
    integrated: frozenset[str] = frozenset()  # devices whose memory is RAM
    remote: frozenset[str] = frozenset()
    pinnable: float = math.inf  # of `ram`
    maps_whole_files: bool = False  # what is on a card would stay in RAM too

    def _adding(self, other: Placement, sign: int) -> "MemoryBudget":
        taken = Counter(other.device_bytes)
        devices = {name: size + sign * taken[name] for name, size in self.devices.items()}
        ram, pinnable = self.ram + sign * other.total_ram, self.pinnable + sign * other.pinned_bytes
        return replace(self, ram=ram, devices=devices, pinnable=pinnable)

    def beside(self, other: Placement) -> "MemoryBudget":
        """Once that is loaded too."""
        return self._adding(other, -1)

    def after(self, other: Placement) -> "MemoryBudget":
        """Once that is unloaded."""
        return self._adding(other, 1)
