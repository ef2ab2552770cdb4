"""The tensors and hyperparameters of real models, without their weights."""

import math
from dataclasses import dataclass

import gguf
import numpy as np

from appliance.models.gguf_header import GgufHeader


@dataclass(frozen=True)
class Shape:
    architecture: str
    vocabulary: int
    hyperparameters: dict
    tensors: dict  # the shape of each, rows first

    @property
    def parameters(self):
        return sum(map(math.prod, self.tensors.values()))

    def header(self, size_gb):
        """Of a file of this size, in which every weight takes as many bits as any other."""
        metadata = {f"{self.architecture}.{name}": value for name, value in self.hyperparameters.items()}
        metadata |= {
            "general.architecture": self.architecture,
            "tokenizer.ggml.tokens": range(self.vocabulary),
        }
        share = size_gb * 1e9 / self.parameters
        return GgufHeader(
            metadata, {name: int(share * math.prod(size)) for name, size in self.tensors.items()}
        )

    def writer(self, path):
        writer = gguf.GGUFWriter(path, self.architecture)
        for name, value in self.hyperparameters.items():
            add = {list: writer.add_array, float: writer.add_float32, int: writer.add_uint32}[type(value)]
            add(f"{self.architecture}.{name}", value)
        return writer

    def write_zeros(self, path):
        """A file that llama.cpp loads, and that is a hole where the disk allows it."""
        writer, size = self.writer(path), 0
        writer.add_tokenizer_model("llama")
        writer.add_token_list([f"<0x{i:02X}>" if i < 256 else f"t{i}" for i in range(self.vocabulary)])
        for name, shape in self.tensors.items():
            kind = np.dtype(np.float16 if is_matrix(name, shape) else np.float32)
            writer.add_tensor_info(name, shape, kind, length := kind.itemsize * math.prod(shape))
            size += writer.ggml_pad(length, writer.data_alignment)
        writer.write_header_to_file()
        writer.write_kv_data_to_file()
        writer.write_ti_data_to_file()
        writer.close()
        with path.open("r+b") as file:
            file.truncate(writer.ggml_pad(path.stat().st_size, writer.data_alignment) + size)
        return path


def is_matrix(name, shape):
    """Files keep any other tensor in 32 bits."""
    return len(shape) > 1 and min(shape) >= 32 and "gate_inp" not in name and "norm" not in name


def _weights(**shapes):
    return {f"{name.replace('__', '.')}.weight": shape for name, shape in shapes.items()}


def _attention(width, heads, kv_heads, size, *, gated=False):
    kv = (kv_heads * size, width)
    query = ((1 + gated) * heads * size, width)
    return _weights(attn_norm=(width,), attn_q=query, attn_k=kv, attn_v=kv, attn_output=(width, heads * size))


def _feed_forward(width, inner, suffix="", count=()):
    up, down = (*count, inner, width), (*count, width, inner)
    return _weights(**{f"ffn_gate{suffix}": up, f"ffn_up{suffix}": up, f"ffn_down{suffix}": down})


def _experts(width, inner, count):
    return _weights(ffn_gate_inp=(count, width)) | _feed_forward(width, inner, "_exps", (count,))


def _model(architecture, vocabulary, width, layers, hyperparameters, *, tied=False, norm="output_norm"):
    tensors = _weights(token_embd=(vocabulary, width), **{norm: (width,)})
    tensors |= {} if tied else _weights(output=(vocabulary, width))
    tensors |= {f"blk.{i}.{name}": shape for i, layer in enumerate(layers) for name, shape in layer.items()}
    usual = {
        "block_count": len(layers),
        "context_length": 131072,
        "embedding_length": width,
        "attention.layer_norm_rms_epsilon": 1e-6,
    }
    return Shape(architecture, vocabulary, usual | hyperparameters, tensors)


def _heads(heads, kv_heads, size):
    values = {"head_count": heads, "head_count_kv": kv_heads, "key_length": size, "value_length": size}
    return {f"attention.{name}": value for name, value in values.items()}


def _recurrence(inner, groups, heads):
    values = {"conv_kernel": 4, "state_size": 128, "inner_size": inner, "group_count": groups}
    return {f"ssm.{name}": value for name, value in (values | {"time_step_rank": heads}).items()}


def _routing(count, used, inner):
    return {"expert_count": count, "expert_used_count": used, "expert_feed_forward_length": inner}


def llama(layers, width, inner, heads, kv_heads, vocabulary):
    layer = (
        _attention(width, heads, kv_heads, 128) | _feed_forward(width, inner) | _weights(ffn_norm=(width,))
    )
    values = _heads(heads, kv_heads, 128) | {"feed_forward_length": inner}
    return _model("llama", vocabulary, width, [layer] * layers, values)


def qwen35(
    layers, width, inner, heads, kv_heads, value_heads, *, experts=0, tied=False, head=True, trunk=True
):
    """With a `head` and no `trunk`, it is a file that only drafts."""
    values, mixed = 128 * value_heads, 128 * (2 * 16 + value_heads)
    common = _weights(attn_norm=(width,), post_attention_norm=(width,))
    if experts:
        common |= _experts(width, inner, experts) | _feed_forward(width, inner, "_shexp")
        common |= _weights(ffn_gate_inp_shexp=(width,))
        sizes = _routing(experts, 8, inner) | {"expert_shared_feed_forward_length": inner}
    else:
        common, sizes = common | _feed_forward(width, inner), {"feed_forward_length": inner}
    attention = common | _attention(width, heads, kv_heads, 256, gated=True)
    attention |= _weights(attn_q_norm=(256,), attn_k_norm=(256,))
    recurrent = common | {"ssm_dt.bias": (value_heads,), "ssm_a": (value_heads,)}
    recurrent |= _weights(attn_qkv=(mixed, width), attn_gate=(values, width), ssm_conv1d=(mixed, 4))
    recurrent |= _weights(ssm_alpha=(value_heads, width), ssm_beta=(value_heads, width))
    recurrent |= _weights(ssm_norm=(128,), ssm_out=(width, values))
    blocks = [(recurrent if (i + 1) % 4 else attention) if trunk else {} for i in range(layers)]
    if head:
        norms = dict.fromkeys(("nextn__enorm", "nextn__hnorm", "nextn__shared_head_norm"), (width,))
        blocks.append(attention | _weights(nextn__eh_proj=(width, 2 * width), **norms))
        sizes["nextn_predict_layers"] = 1
    sizes |= _heads(heads, kv_heads, 256) | _recurrence(values, 16, value_heads)
    sizes |= {"context_length": 262144, "full_attention_interval": 4, "rope.freq_base": 1e7}
    sizes |= {"rope.dimension_count": 64, "rope.dimension_sections": [11, 11, 10, 0]}
    return _model("qwen35moe" if experts else "qwen35", 248_320, width, blocks, sizes, tied=tied)


def qwen36_35b(layers=40, **parts):
    return qwen35(layers, 2048, 512, 16, 2, 32, experts=256, **parts)


def gemma3(layers, width, inner, heads, kv_heads):
    layer = _attention(width, heads, kv_heads, 256) | _feed_forward(width, inner)
    values = _heads(heads, kv_heads, 256) | {"feed_forward_length": inner, "attention.sliding_window": 1024}
    return _model("gemma3", 262_208, width, [layer] * layers, values, tied=True)


def gemma4(layers, width, inner, heads, kv_heads, *, experts=0):
    slides = [(i + 1) % 6 > 0 for i in range(layers)]
    common = _feed_forward(width, inner) | (_experts(width, 704, experts) if experts else {})
    window = common | _attention(width, heads, kv_heads, 256)
    full = common | _attention(width, heads, kv_heads // 4, 512)
    del full["attn_v.weight"]  # its keys serve
    values = _heads(heads, [kv_heads if it else kv_heads // 4 for it in slides], 512)
    values |= {"attention.key_length_swa": 256, "attention.value_length_swa": 256}
    values |= {"attention.sliding_window": 1024, "attention.sliding_window_pattern": slides}
    values |= {"feed_forward_length": inner, "context_length": 262144}
    values |= _routing(experts, 8, 704) if experts else {}
    return _model("gemma4", 262_144, width, [window if it else full for it in slides], values, tied=True)


def gpt_oss_20b():
    layer = _attention(2880, 64, 8, 64) | _experts(2880, 2880, 32)
    values = _heads(64, 8, 64) | _routing(32, 4, 2880) | {"attention.sliding_window": 128}
    return _model("gpt-oss", 201_088, 2880, [layer] * 24, values | {"feed_forward_length": 2880})


def _mamba(width, inner, groups, heads):
    mixed = inner + 2 * groups * 128
    small = {"ssm_dt.bias": (heads,), "ssm_conv1d.bias": (mixed,), "ssm_a": (heads, 1), "ssm_d": (heads, 1)}
    small |= _weights(attn_norm=(width,), ssm_conv1d=(mixed, 4), ssm_norm=(groups, inner // groups))
    return small | _weights(ssm_in=(inner + mixed + heads, width), ssm_out=(width, inner))


def lfm2():
    """Four layers of LFM2-1.2B's width."""
    common = _feed_forward(2048, 8192) | _weights(attn_norm=(2048,), ffn_norm=(2048,))
    attention = common | _attention(2048, 32, 8, 64) | _weights(attn_q_norm=(64,), attn_k_norm=(64,))
    short = common | _weights(
        shortconv__conv=(2048, 3), shortconv__in_proj=(6144, 2048), shortconv__out_proj=(2048, 2048)
    )
    values = {"attention.head_count": 32, "attention.head_count_kv": [0, 0, 8, 0]}
    values |= {"feed_forward_length": 8192, "shortconv.l_cache": 3}
    layers = [short, short, attention, short]
    return _model("lfm2", 65_536, 2048, layers, values, tied=True, norm="token_embd_norm")


def granite_hybrid():
    """Four layers of Granite 4.0 H Tiny's width."""
    common = _experts(1536, 512, 64) | _feed_forward(1536, 1024, "_shexp") | _weights(ffn_norm=(1536,))
    mamba, attention = common | _mamba(1536, 3072, 1, 48), common | _attention(1536, 12, 4, 128)
    values = {"attention.head_count": 12, "attention.head_count_kv": [0, 0, 4, 0], "feed_forward_length": 512}
    values |= {"expert_count": 64, "expert_used_count": 6, "expert_shared_feed_forward_length": 1024}
    layers = [mamba, mamba, attention, mamba]
    return _model("granitehybrid", 100_352, 1536, layers, values | _recurrence(3072, 1, 48), tied=True)


def nemotron_h():
    """Four layers of Nemotron Nano 9B v2's width. Each has one job."""
    mamba = _mamba(4480, 10240, 8, 128)
    feed_forward = _weights(attn_norm=(4480,), ffn_up=(15680, 4480), ffn_down=(4480, 15680))
    values = _heads(40, [0, 0, 0, 8], 128) | _recurrence(10240, 8, 128)
    values |= {"feed_forward_length": [0, 15680, 0, 0], "attention.layer_norm_epsilon": 1e-5}
    layers = [mamba, feed_forward, mamba, _attention(4480, 40, 8, 128)]
    return _model("nemotron_h", 131_072, 4480, layers, values)
