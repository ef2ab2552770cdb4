"""Small models of real architectures, with random weights. They prove plumbing, not quality."""

import hashlib
from pathlib import Path

import gguf
import numpy as np

from tests.support import files

WIDTH = 64
# Editing this file makes the models anew.
_RECIPE = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:8]


def _copy_vocabulary(writer, source):
    fields = gguf.GGUFReader(source).fields
    for name, field in fields.items():
        if name.startswith("tokenizer.ggml."):
            writer.add_key_value(name, field.contents(), *field.types)
    return len(fields["tokenizer.ggml.tokens"].data)


def _write_hybrid(path):
    layers, heads, head, experts, inner = 4, 2, 32, 4, 32
    random = np.random.default_rng(0)
    writer = gguf.GGUFWriter(path, "qwen35moe")
    vocabulary = _copy_vocabulary(writer, files.vocabulary_path("qwen35"))
    writer.add_chat_template(files.template_path("Qwen3.5-4B").read_text("utf-8"))
    writer.add_file_type(gguf.LlamaFileType.MOSTLY_F16)
    writer.add_layer_norm_rms_eps(1e-6)
    writer.add_rope_dimension_sections([4, 2, 2, 0])
    for name, value in {
        "context_length": 4096,
        "embedding_length": WIDTH,
        "block_count": layers,
        "feed_forward_length": inner,
        "expert_count": experts,
        # All of them: picking some would turn rounding noise into jumps in the logits.
        "expert_used_count": experts,
        "expert_feed_forward_length": inner,
        "expert_shared_feed_forward_length": inner,
        "attention.head_count": heads,
        "attention.head_count_kv": heads,
        "attention.key_length": head,
        "attention.value_length": head,
        "rope.dimension_count": 16,
        "full_attention_interval": 2,
        "ssm.conv_kernel": 4,
        "ssm.inner_size": heads * head,
        "ssm.state_size": head,
        "ssm.time_step_rank": heads,
        "ssm.group_count": heads,
    }.items():
        writer.add_uint32(f"qwen35moe.{name}", value)

    def weight(name, *shape, scale=1.0, kind=np.float32):
        values = random.standard_normal(shape) * scale / np.sqrt(shape[-1])
        writer.add_tensor(f"{name}.weight", values.astype(kind))

    def constant(name, size, value=1.0):
        writer.add_tensor(name, np.full(size, value, np.float32))

    weight("token_embd", vocabulary, WIDTH, scale=8, kind=np.float16)
    weight("output", vocabulary, WIDTH, scale=3, kind=np.float16)
    constant("output_norm.weight", WIDTH)
    for layer in range(layers):
        block, size = f"blk.{layer}", heads * head
        constant(f"{block}.attn_norm.weight", WIDTH)
        constant(f"{block}.post_attention_norm.weight", WIDTH)
        if layer % 2:
            weight(f"{block}.attn_q", 2 * size, WIDTH)
            weight(f"{block}.attn_k", size, WIDTH)
            weight(f"{block}.attn_v", size, WIDTH)
            weight(f"{block}.attn_output", WIDTH, size, scale=3)
            constant(f"{block}.attn_q_norm.weight", head)
            constant(f"{block}.attn_k_norm.weight", head)
        else:
            weight(f"{block}.attn_qkv", 3 * size, WIDTH)
            weight(f"{block}.attn_gate", size, WIDTH)
            weight(f"{block}.ssm_conv1d", 3 * size, 4)
            weight(f"{block}.ssm_beta", heads, WIDTH)
            weight(f"{block}.ssm_alpha", heads, WIDTH)
            weight(f"{block}.ssm_out", WIDTH, size)
            constant(f"{block}.ssm_dt.bias", heads, 0)
            constant(f"{block}.ssm_a", heads, -0.01)  # forgets slowly, so a wrong state shows
            constant(f"{block}.ssm_norm.weight", head)
        weight(f"{block}.ffn_gate_inp", experts, WIDTH)
        weight(f"{block}.ffn_gate_inp_shexp", WIDTH)
        for suffix, count in (("exps", [experts]), ("shexp", [])):
            weight(f"{block}.ffn_gate_{suffix}", *count, inner, WIDTH)
            weight(f"{block}.ffn_up_{suffix}", *count, inner, WIDTH)
            weight(f"{block}.ffn_down_{suffix}", *count, WIDTH, inner)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def hybrid():
    """Qwen3.6's architecture, vocabulary and template: recurrent and attention layers, with experts."""
    return files.cached(f"hybrid-{_RECIPE}.gguf", _write_hybrid)
