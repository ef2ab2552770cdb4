"""How a context is set up."""

from dataclasses import dataclass

import llama_cpp

from appliance.engine.kv_cache import MAX_DRAFT, MAX_DRAFTED
from appliance.models.config import KvType, RopeScaling
from appliance.system.cores import default_threads

_FLASH_ATTENTION = {
    None: llama_cpp.LLAMA_FLASH_ATTN_TYPE_AUTO,
    True: llama_cpp.LLAMA_FLASH_ATTN_TYPE_ENABLED,
    False: llama_cpp.LLAMA_FLASH_ATTN_TYPE_DISABLED,
}


@dataclass(frozen=True)
class Rope:
    """Stretches the positions that a model was trained for."""

    scaling: RopeScaling
    scale: float


@dataclass(frozen=True)
class ContextOptions:
    size: int
    sequences: int = 8
    batch_size: int = 512
    threads: int | None = None
    flash_attention: bool | None = None
    kv_type: KvType = "f16"
    pooling: int = 0  # llama.cpp's way to make one vector of a sequence, which then gives no logits
    ubatch_size: int | None = None  # tokens in one pass through the layers; a whole batch if None
    rollback: int = 0  # how many of its latest tokens a recurrent sequence can be cut by
    expert_cache_bytes: int = 0
    expert_cache_cpu_share: float = 0
    rope: Rope | None = None
    # Lets checkpoints stay on the card, which they leave through a sequence that no request has.
    spare_sequence: bool = False
    reuses_graphs: bool = True

    @property
    def largest_batch(self) -> int:
        """The most tokens in one call to decode."""
        return min(self.batch_size, self.size)

    @property
    def largest_ubatch(self) -> int:
        return min(self.ubatch_size or self.batch_size, self.largest_batch)

    def native(self) -> llama_cpp.llama_context_params:
        params = llama_cpp.llama_context_default_params()
        params.n_ctx = self.size
        params.n_batch, params.n_ubatch = self.largest_batch, self.largest_ubatch
        params.n_seq_max = self.sequences + self.spare_sequence
        params.n_rs_seq = self.rollback
        params.embeddings = self.pooling > 0
        params.n_outputs_max = self.largest_batch if self.pooling else self.sequences + MAX_DRAFTED
        params.n_outputs_max_per_seq = 1 + MAX_DRAFT
        params.pooling_type = self.pooling or params.pooling_type
        params.n_threads = params.n_threads_batch = self.threads or default_threads()
        params.flash_attn_type = _FLASH_ATTENTION[self.flash_attention]
        params.type_k = params.type_v = getattr(llama_cpp, f"GGML_TYPE_{self.kv_type.upper()}")
        params.moe_cache_size = self.expert_cache_bytes
        params.moe_cache_cpu_share = self.expert_cache_cpu_share
        if self.rope:
            params.rope_scaling_type = getattr(
                llama_cpp, f"LLAMA_ROPE_SCALING_TYPE_{self.rope.scaling.upper()}"
            )
            params.rope_freq_scale = 1 / self.rope.scale
        params.kv_unified = True
        params.swa_full = False
        params.no_perf = True
        return params
