"""How much memory each part of a model takes."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

from appliance.engine.memory import MOST_DRAFTED
from appliance.models.config import KvType, ModelConfig
from appliance.models.gguf_header import GgufHeader

EXPERT_TENSORS = r"ffn_(up|down|gate|gate_up)_(ch)?exps"
_BYTES_PER_VALUE: dict[KvType, float] = {"f16": 2, "q8_0": 34 / 32, "q4_0": 18 / 32}
_PIPELINE_COPIES = 4  # of a batch's inputs, when a model is all on several devices
# Every nth layer sees the whole context. llama.cpp knows this of them; their files do not say.
_FULL_ATTENTION_EVERY = {"gemma2": 2, "gemma3": 6, "gemma3n": 5, "gpt-oss": 2, "cohere2": 4, "exaone4": 4}


def _cells(context: int, window: int, config: ModelConfig) -> int:
    cells = min(context, window * config.parallel + config.batch_size) if window else context
    return -(-cells // 256) * 256


@dataclass(frozen=True)
class Layer:
    dense: int  # bytes of weights, other than experts
    experts: int = 0
    kv_values: int = 0  # per token
    window: int = 0  # 0 sees the whole context
    state: int = 0  # bytes of recurrent state, per sequence

    def memory(self, context: int, kv_type: KvType, config: ModelConfig) -> int:
        cells = _cells(context, self.window, config)
        return int(cells * self.kv_values * _BYTES_PER_VALUE[kv_type]) + config.parallel * self.state


@dataclass(frozen=True)
class Footprint:
    layers: list[Layer]
    embeddings: int  # always in RAM
    output: int
    tied: bool  # the output is the embeddings, so in RAM it takes nothing more
    vocabulary: int
    activations: int  # bytes per token of a batch, at the widest point
    quantizable_kv: bool

    @property
    def has_experts(self) -> bool:
        return any(layer.experts for layer in self.layers)

    def scratch(self, context: int, config: ModelConfig, *, pipelined: bool = False) -> int:
        """The compute buffer that each device in use needs: activations, attention masks and logits."""
        windows = {layer.window for layer in self.layers if layer.kv_values}
        masks = sum(_cells(context, window, config) for window in windows)
        batch = config.batch_size * (self.activations + 2 * masks * (_PIPELINE_COPIES if pipelined else 1))
        # The logits are computed last, partly in space that the layers have finished with.
        return max(batch + self.logits(config.parallel), self.logits(config.parallel + MOST_DRAFTED))

    def logits(self, sequences: int) -> int:
        return 4 * self.vocabulary * sequences


def _for_layer(value: Any, index: int) -> int:
    if isinstance(value, list):
        return int(value[index]) if index < len(value) else 0
    return int(value or 0)


def _window(header: GgufHeader, index: int) -> int:
    pattern = header.hyperparameter(
        "attention.sliding_window_pattern", _FULL_ATTENTION_EVERY.get(header.architecture)
    )
    slides = _for_layer(pattern, index) if isinstance(pattern, list) else pattern and (index + 1) % pattern
    return int(header.hyperparameter("attention.sliding_window", 0)) if slides else 0


def _head_sizes(header: GgufHeader, index: int) -> tuple[int, int]:
    get = header.hyperparameter
    usual = get("embedding_length", 0) // max(_for_layer(get("attention.head_count"), index), 1)
    sizes = [get(f"attention.{name}_length", usual) for name in ("key", "value")]
    if _window(header, index):
        sizes = [get("attention.key_length_swa", sizes[0]), get("attention.value_length_swa", sizes[1])]
    return sizes[0], 0 if get("attention.key_length_mla") else sizes[1]  # latent attention keeps no values


def _layer(header: GgufHeader, index: int, sizes: Counter[str], has_own_kv: bool) -> Layer:
    get = header.hyperparameter
    experts = sum(size for name, size in sizes.items() if re.match(EXPERT_TENSORS, name))
    state = kv_values = 0
    if recurrent := any(name.startswith("ssm_") for name in sizes):
        inner, width = get("ssm.inner_size", 0), get("ssm.state_size", 0)
        convolution = max(get("ssm.conv_kernel", 1) - 1, 0) * (inner + 2 * get("ssm.group_count", 0) * width)
        state = 4 * (convolution + inner * width)
    if has_own_kv and (not recurrent or "attn_output.weight" in sizes):
        heads = _for_layer(get("attention.head_count_kv", get("attention.head_count")), index)
        kv_values = heads * sum(_head_sizes(header, index))
    return Layer(sizes.total() - experts, experts, kv_values, _window(header, index), state)


def measure(header: GgufHeader, tensor_bytes: dict[str, int]) -> Footprint:
    get = header.hyperparameter
    by_layer: dict[int, Counter[str]] = {}
    for name, size in tensor_bytes.items():
        if found := re.match(r"blk\.(\d+)\.(.+)", name):
            by_layer.setdefault(int(found[1]), Counter())[found[2]] = size
    count = min(get("block_count", 0), max(by_layer, default=-1) + 1, 1024)
    used = count - get("nextn_predict_layers", 0)  # those are numbered with the rest, but never loaded
    with_kv = used - get("attention.shared_kv_layers", 0)
    layers = [
        _layer(header, i, by_layer.get(i, Counter()), i < with_kv) if i < used else Layer(0)
        for i in range(count)
    ]

    outside = {name: size for name, size in tensor_bytes.items() if not name.startswith("blk.")}
    output = sum(size for name, size in outside.items() if name.startswith("output"))
    tied = "output.weight" not in outside
    width, active = get("embedding_length", 0), get("expert_used_count", 0)
    inner = max(
        _for_layer(get("feed_forward_length"), 0), active * _for_layer(get("expert_feed_forward_length"), 0)
    )
    return Footprint(
        layers=layers,
        embeddings=sum(outside.values()) - output,
        output=output + (outside.get("token_embd.weight", 0) if tied else 0),
        tied=tied,
        vocabulary=len(header.metadata.get("tokenizer.ggml.tokens", ())),
        activations=4 * (3 * inner + (4 + active) * width + 6 * get("ssm.inner_size", 0)),
        quantizable_kv=all(size % 32 == 0 for size in _head_sizes(header, 0)),
    )
