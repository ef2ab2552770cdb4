"""What a saved prompt's state belongs to."""

import hashlib
import itertools
import math
from collections.abc import Sequence
from typing import get_args

from appliance.engine.fit.placement import Saved
from appliance.engine.llama.runtime import ENGINE_VERSION
from appliance.models.config import KvType
from appliance.models.entry import ModelEntry


def state_identity(entry: ModelEntry, kv_type: KvType, context: float, has_head: bool) -> str:
    """Saved states are valid only where all of this is the same."""
    # Some models switch to other positional frequencies when the context is longer than this.
    original = entry.header().hyperparameter("rope.scaling.original_context_length") or math.inf
    facts = (
        entry.fingerprint,
        ENGINE_VERSION,
        kv_type,
        entry.config.flash_attention,
        context > original,
        *([entry.config.rope_scaling, entry.config.rope_scale] if entry.config.rope_scale else []),
        *([(entry.draft or entry).fingerprint] if has_head else []),
        *((adapter.path, adapter.scale) for adapter in entry.config.adapters),
    )
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def saved_plan(entry: ModelEntry, identities: Sequence[str]) -> Saved | None:
    """The choices behind the first of these that is this model's."""
    plans = {
        state_identity(entry, kv_type, context, has_head): Saved(kv_type, has_head)
        for kv_type, context, has_head in itertools.product(get_args(KvType), (0, math.inf), (False, True))
    }
    return next((plans[identity] for identity in identities if identity in plans), None)
