"""Small models of real architectures, with random weights. They prove plumbing, not quality."""

import hashlib
from pathlib import Path

import gguf
import numpy as np

from tests.support import files

WIDTH = 64
# Editing this file makes the models anew.
_RECIPE = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:8]
# Qwen3.5's and Qwen3.6's added tokens, in their order.
_QWEN_SPECIALS = (
    "<|endoftext|>", "<|im_start|>", "<|im_end|>", "<|object_ref_start|>", "<|object_ref_end|>",
    "<|box_start|>", "<|box_end|>", "<|quad_start|>", "<|quad_end|>", "<|vision_start|>", "<|vision_end|>",
    "<|vision_pad|>", "<|image_pad|>", "<|video_pad|>", "<tool_call>", "</tool_call>", "<|fim_prefix|>",
    "<|fim_middle|>", "<|fim_suffix|>", "<|fim_pad|>", "<|repo_name|>", "<|file_sep|>", "<tool_response>",
    "</tool_response>", "<think>", "</think>", "<|audio_start|>", "<|audio_end|>", "<tts_pad>",
    "<tts_text_bos>", "<tts_text_eod>", "<tts_text_bos_single>", "<|audio_pad|>",
)  # fmt: skip
# The converter makes these user-defined, so that llama.cpp matches them even in plain text.
_QWEN_TAGS = {"<tool_call>", "</tool_call>", "<tool_response>", "</tool_response>", "<think>", "</think>"}


def write_qwen_vocabulary(writer, size=151_936):
    """Qwen3.5's special tokens and way of splitting text, padded to `size`, which is returned.

    The ordinary tokens are Qwen2's 151,643, which is what the engine's source archive has for Qwen3.5.
    So the ids are not the real model's, whose vocabulary is padded to 248,320.
    """
    fields = gguf.GGUFReader(files.vocabulary_path("qwen35")).fields
    tokens = fields["tokenizer.ggml.tokens"].contents()
    del tokens[tokens.index(_QWEN_SPECIALS[0]) :]
    kind = gguf.TokenType
    types = [kind.NORMAL] * len(tokens)
    types += [kind.USER_DEFINED if text in _QWEN_TAGS else kind.CONTROL for text in _QWEN_SPECIALS]
    tokens += _QWEN_SPECIALS
    padding = range(len(tokens), size)
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("qwen35")
    writer.add_token_list(tokens + [f"[PAD{token}]" for token in padding])
    writer.add_token_types(types + [kind.UNUSED] * len(padding))
    writer.add_token_merges(fields["tokenizer.ggml.merges"].contents())
    writer.add_eos_token_id(tokens.index("<|im_end|>"))
    writer.add_pad_token_id(tokens.index("<|endoftext|>"))
    writer.add_add_bos_token(False)
    return size


def qwen_template(*, with_switch=False):
    """Qwen3.5-4B's own template. The archive lacks Qwen3.6's.

    `with_switch` adds `preserve_thinking`, where third parties' copies of Qwen3.6's template have it.
    """
    source = files.template_path("Qwen3.5-4B").read_text("utf-8")
    condition = "loop.index0 > ns.last_query_index"
    assert source.count(condition) == 1
    return source.replace(condition, f"preserve_thinking is true or {condition}") if with_switch else source


def _write_hybrid(path):
    layers, heads, head, experts, inner = 4, 2, 32, 4, 32
    random = np.random.default_rng(0)
    writer = gguf.GGUFWriter(path, "qwen35moe")
    vocabulary = write_qwen_vocabulary(writer)
    writer.add_chat_template(qwen_template())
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
    """Qwen3.6's architecture (recurrent and attention layers, with experts), and Qwen3.5's template."""
    return files.cached(f"hybrid-{_RECIPE}.gguf", _write_hybrid)
