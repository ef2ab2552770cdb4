"""Where a model could go, in the budget that a machine has at one moment."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import get_args

from msgspec import structs

from appliance.engine.embedder import MAX_BATCH, MAX_TEXT_LENGTH, Pooling
from appliance.engine.fit.footprint import Footprint, measure
from appliance.engine.fit.placement import MemoryBudget, Needs, Placement, Saved
from appliance.engine.fit.planner import place
from appliance.engine.fit.traffic import bytes_per_token
from appliance.engine.llama.drivers.device import Device
from appliance.engine.prefixes.identity import state_identity
from appliance.engine.rates import UNMEASURED, Speeds
from appliance.errors import ApplianceError
from appliance.models.config import KvType
from appliance.models.entry import ModelEntry
from appliance.models.gguf_header import GgufHeader, read_header

PROJECTOR_OVER_WEIGHTS = 1.4  # its compute buffer, which depends on the picture
_ANY_CONTEXT = 2**24


@dataclass(frozen=True)
class ModelFit:
    entry: ModelEntry
    budget: MemoryBudget
    devices: dict[str, Device] = field(default_factory=dict)
    speeds: Callable[[Footprint], Speeds] = lambda _: UNMEASURED
    saved_states: Sequence[str] = ()  # the identities of the saved prompts, the latest first

    def placement(self, budget: MemoryBudget | None = None) -> Placement:
        return place(self._needs, budget or self.budget)

    @property
    def footprint(self) -> Footprint:
        return self._needs.footprint

    def bytes_per_token(self, placement: Placement, depth: int = 0) -> dict[str, int]:
        """What writing one reads on each device and in "RAM", after `depth` others."""
        return bytes_per_token(self._needs.footprint, placement, depth)

    @cached_property
    def _needs(self) -> Needs:
        entry = self.entry
        draft = entry.draft if entry.config.speculate else None
        if draft and not draft.installed:
            raise ApplianceError(f"The draft model {draft.id} is not installed.")
        needs = _needs_of(entry, _needs_of(draft) if draft else None)
        if needs.footprint.is_head:
            raise ApplianceError(
                f"{entry.id} is only a prediction head. Name it as the `draft` of its model."
            )
        if Pooling.of(entry):  # it writes nothing, and saves nothing
            return needs
        return replace(needs, speeds=self.speeds(needs.footprint), saved=saved_plan(entry, self.saved_states))


def saved_plan(entry: ModelEntry, identities: Sequence[str]) -> Saved | None:
    """The choices behind the first of these that is this model's."""
    plans = {
        state_identity(entry, kv_type, context, has_head): Saved(kv_type, has_head)
        for kv_type, context, has_head in itertools.product(get_args(KvType), (0, math.inf), (False, True))
    }
    return next((plans[identity] for identity in identities if identity in plans), None)


def longest_context(entry: ModelEntry) -> int:
    """Beyond it, a model with learned positions aborts the engine, and any other writes nonsense."""
    header = entry.header()
    if not (scale := entry.config.rope_scale):
        return header.trained_context or _ANY_CONTEXT
    if "position_embd.weight" in entry.tensor_bytes():
        raise ApplianceError(f"{entry.id} has learned positions, which `rope_scale` cannot stretch.")
    unscaled = header.hyperparameter("rope.scaling.original_context_length") or header.trained_context
    return int(scale * unscaled) if unscaled else _ANY_CONTEXT


def _adapter_bytes(entry: ModelEntry) -> dict[str, int]:
    """An adapter's tensors are named after the model's, and go where those go."""
    return {
        f"{name}.{index}": size
        for index, adapter in enumerate(entry.config.adapters)
        for name, size in read_header(Path(adapter.path)).tensor_bytes.items()
    }


def _whole_header(entry: ModelEntry) -> GgufHeader:
    """With the tensors' types from every shard."""
    shards = [read_header(path) for path in entry.files]
    types = {name: kind for shard in shards for name, kind in shard.tensor_types.items()}
    weights = {name: count for shard in shards for name, count in shard.tensor_weights.items()}
    return replace(entry.header(), tensor_types=types, tensor_weights=weights)


def _needs_of(entry: ModelEntry, draft: Needs | None = None) -> Needs:
    config, longest = entry.config, longest_context(entry)
    if pooling := Pooling.of(entry):
        longest = min(longest, config.context or (MAX_TEXT_LENGTH if pooling.in_pieces else MAX_BATCH))
        if not pooling.in_pieces:
            config = structs.replace(config, context=longest, batch_size=longest, ubatch_size=longest)
    projector = sum(read_header(entry.projector).tensor_bytes.values()) if entry.projector else 0
    footprint = measure(_whole_header(entry), entry.tensor_bytes() | _adapter_bytes(entry))
    return Needs(footprint, config, longest, int(projector * PROJECTOR_OVER_WEIGHTS), draft)
