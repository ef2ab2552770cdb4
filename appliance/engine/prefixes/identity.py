"""What a saved prompt's state belongs to."""

import hashlib
import math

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
