"""How much memory each part of a model takes."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from appliance.engine import architectures
from appliance.engine.kv_cache import MAX_DRAFTED
from appliance.models.config import KvType
from appliance.models.gguf_header import GgufHeader

EXPERT_TENSORS = r"ffn_(up|down|gate|gate_up)_(ch)?exps"
PIPELINE_DEPTH = 4  # micro-batches in flight, when a model is all on several devices
_BYTES_PER_VALUE: dict[KvType, float] = {"f16": 2, "q8_0": 34 / 32, "q4_0": 18 / 32}
_TABLE, _HEADS_TABLE = "per_layer_token_embd.weight", "nextn.embed_tokens.weight"
_USUAL_WEIGHTS_PER_BYTE = 8 / 4.5
_MAIN_TYPE_SHARE = 0.15
_CHECKPOINT_FRAMING = 64 << 10  # positions and headers


@dataclass(frozen=True)
class Dimensions:
    """What the size of a context's memory depends on."""

    context: int
    kv_type: KvType
    parallel: int
    ubatch_size: int
    rollback: int = 0
    checkpoints_on_card: bool = False  # one for each slot, and a spare sequence for them to leave through

    def cells(self, window: int) -> int:
        cells = min(self.context, window * self.parallel + self.ubatch_size) if window else self.context
        return -(-cells // 256) * 256


@dataclass(frozen=True)
class Layer:
    dense: int  # bytes of weights, other than experts
    experts: int = 0
    largest_tensor: int = 0
    kv_values: int = 0  # per token
    window: int = 0  # 0 sees the whole context
    state: int = 0  # bytes of recurrent state, per sequence
    tensors: int = 0
    looked_up: int = 0  # of `dense`: a head's own embeddings, of which a token reads one row
    index_values: int = 0  # per token, of the keys by which sparse attention chooses what to read

    def _kv(self, cells: int, kv_type: KvType) -> int:
        return int(cells * (self.kv_values + self.index_values) * _BYTES_PER_VALUE[kv_type])

    def history(self, depth: int, kv_type: KvType) -> int:
        """What a token reads of the `depth` before it."""
        return self._kv(min(self.window or depth, depth), kv_type) + self.state

    def memory(self, size: Dimensions) -> int:
        sequences = size.parallel + size.checkpoints_on_card
        states = sequences * (1 + size.rollback) + size.parallel * size.checkpoints_on_card
        return self._kv(size.cells(self.window), size.kv_type) + states * self.state

    def checkpoint(self, size: Dimensions) -> int:
        return self._kv(min(self.window, size.context), size.kv_type) + self.state


class Span(NamedTuple):
    """Sums over a run of layers."""

    dense: int
    looked_up: int
    experts: int
    history: int
    tensors: int
    mixtures: int  # layers with experts
    scans: int  # and recurrent ones


class Types(NamedTuple):
    """Of the experts, or of the other weights."""

    main: dict[int, int]  # the bytes of each of ggml's types that is a good part of them
    weights_per_byte: float


@dataclass(frozen=True)
class Footprint:
    layers: list[Layer]
    head_layers: int  # the last ones, which predict further tokens
    embeddings: int  # always in RAM
    output: int
    tied: bool  # the output is the embeddings, so in RAM it takes nothing more
    vocabulary: int
    activations: int  # bytes per token of a micro-batch, at the widest point
    head_activations: int
    quantizable_kv: bool
    rolls_back: bool
    expert_count: int  # in a layer
    active_share: float  # of those, that a token uses
    dense_types: Types
    expert_types: Types
    on_disk: int  # bytes of a table that is read a row at a time, and counts as no memory
    # Of a head that reads several of its model's layers: its own batch, and the bytes of a token's input.
    head_batch: int = 0
    head_input: int = 0
    drafts_blocks: bool = False  # a long draft then costs no more than a short one
    _spans: dict[tuple[int, int, int], Span] = field(default_factory=dict, init=False, compare=False)

    @cached_property
    def trunk(self) -> list[Layer]:
        return self.layers[: len(self.layers) - self.head_layers]

    @property
    def is_head(self) -> bool:
        """A file with nothing else, which can only draft for another."""
        return bool(self.head_batch or (self.head_layers and not any(layer.dense for layer in self.trunk)))

    @cached_property
    def weights(self) -> int:
        return self.embeddings + self.output + sum(layer.dense + layer.experts for layer in self.layers)

    @cached_property
    def without_head(self) -> "Footprint":
        """llama.cpp numbers its layers with the rest even when it does not load them."""
        return replace(self, layers=self.trunk + [Layer(0)] * self.head_layers, head_layers=0)

    def span(self, start: int, end: int, depth: int = 0) -> Span:
        """A q8_0 cache is read no sooner than an f16 one, so `history` is that one's."""
        if (key := (start, end, depth)) not in self._spans:
            rows = [
                (
                    it.dense,
                    it.looked_up,
                    it.experts,
                    it.history(depth, "f16"),
                    it.tensors,
                    bool(it.experts),
                    bool(it.state),
                )
                for it in self.layers[start:end]
            ]
            self._spans[key] = Span(*map(sum, zip([0] * len(Span._fields), *rows, strict=True)))
        return self._spans[key]

    def unpacked_kv(self, size: Dimensions) -> int:
        """To read a prompt, CUDA and Vulkan copy a layer's quantized cache to f16, in each context."""
        if size.kv_type == "f16":
            return 0
        return sum(
            max((2 * layer.kv_values * size.cells(layer.window) for layer in layers), default=0)
            for layers in (self.trunk, self.layers[len(self.trunk) :])
        )

    def scratch(self, size: Dimensions, *, pipelined: bool = False) -> int:
        """The compute buffers that each device in use needs: activations, attention masks and logits."""

        def of_context(layers: list[Layer], activations: int, rows: int) -> int:
            windows = {
                layer.window for layer in layers if layer.dense and (layer.kv_values or not layer.state)
            }
            masks = sum(map(size.cells, windows)) * (PIPELINE_DEPTH if pipelined else 1)
            scores = 3 * size.cells(0) * any(layer.index_values for layer in layers)  # sparse attention's
            batch = min(size.ubatch_size, size.context) * (activations + 2 * masks + scores)
            # The logits are computed last, mostly in space that the layers have finished with, if they fit.
            logits = self.logits(rows)
            return batch + (logits if logits > batch else self.logits(size.parallel))

        if self.head_batch:
            batch = self.head_batch * (self.activations + self.head_input + 2 * size.cells(0))
            return batch + self.logits(self.head_batch) + size.ubatch_size * self.head_input
        own = self.layers[len(self.trunk) :]
        head = of_context(own, self.head_activations, size.parallel) if self.head_layers else 0
        rows = size.parallel + MAX_DRAFTED
        return head + (0 if self.is_head else of_context(self.trunk, self.activations, rows))

    def logits(self, sequences: int) -> int:
        return 4 * self.vocabulary * sequences

    def checkpoint(self, size: Dimensions) -> int:
        """One copy of what a sequence's recurrent and window layers hold."""
        states = sum(layer.checkpoint(size) for layer in self.trunk)
        return states and states + _CHECKPOINT_FRAMING


def _for_layer(value: Any, index: int) -> int:
    if isinstance(value, list):
        return int(value[index]) if index < len(value) else 0
    return int(value or 0)


def _largest(value: Any) -> int:
    return int(max(value, default=0) if isinstance(value, list) else value or 0)


def _window(header: GgufHeader, index: int) -> int:
    get, name = header.hyperparameter, header.architecture
    if name == "exaone4" and get("block_count", 0) < 64:  # only the large one slides
        return 0
    pattern = get("attention.sliding_window_pattern", architectures.FULL_ATTENTION_EVERY.get(name))
    if isinstance(pattern, list):
        slides = _for_layer(pattern, index)
    else:
        slides = pattern and (index + (name not in architectures.FULL_ATTENTION_FIRST)) % pattern
    return int(get("attention.sliding_window", architectures.USUAL_WINDOW.get(name, 0))) if slides else 0


def _head_sizes(header: GgufHeader, index: int) -> tuple[int, int]:
    get = header.hyperparameter
    usual = get("embedding_length", 0) // max(_largest(get("attention.head_count")), 1)
    sizes = [get(f"attention.{name}_length", usual) for name in ("key", "value")]
    if _window(header, index):
        sizes = [get("attention.key_length_swa", sizes[0]), get("attention.value_length_swa", sizes[1])]
    return sizes[0], 0 if get("attention.key_length_mla") else sizes[1]  # latent attention keeps no values


def _state_values(header: GgufHeader, tensors: Counter[str]) -> int:
    """Of one sequence in a layer, which is recurrent if there are any."""
    get = header.hyperparameter
    width, history = get("embedding_length", 0), max(get("ssm.conv_kernel", 4) - 1, 0)

    def has(prefix: str) -> bool:
        return any(name.startswith(prefix) for name in tensors)

    if has("shortconv."):
        return int(width * (get("shortconv.l_cache", 1) - 1))
    if has("time_mix_"):
        return int(width * (get("token_shift_count", 2) + get("wkv.head_size", 0)))
    if not has("ssm_"):
        return 0
    if size := get("kda.head_dim"):
        return int(_largest(get("attention.head_count")) * size * (3 * history + size))
    inner, size = get("ssm.inner_size", 0), get("ssm.state_size", 0)
    return int(history * (inner + 2 * get("ssm.group_count", 0) * size) + inner * size)


def _layer(header: GgufHeader, index: int, sizes: Counter[str], has_own_kv: bool) -> Layer:
    get = header.hyperparameter
    experts = sum(size for name, size in sizes.items() if re.match(EXPERT_TENSORS, name))
    kv_values = 0
    if has_own_kv and any(name.startswith("attn_output") for name in sizes):
        heads = _for_layer(get("attention.head_count_kv", get("attention.head_count")), index)
        kv_values = heads * sum(_head_sizes(header, index))
    largest, state = max(sizes.values(), default=0), 4 * _state_values(header, sizes)
    if "ple_conv1d.weight" in sizes:
        streams = get("hyper_connection.count", 1) * get("embedding_length", 0)
        state += 4 * max(get("ple.conv_kernel", 1) - 1, 0) * get("ple.ngram_size", 0) * streams
    # A token's own key, and its block's.
    index_values = 2 * get("attention.indexer.key_length", 0) * ("indexer.k_proj.weight" in sizes)
    dense, window = sizes.total() - experts, _window(header, index)
    return Layer(
        dense, experts, largest, kv_values, window, state, len(sizes), sizes[_HEADS_TABLE], index_values
    )


def _types(header: GgufHeader, tensor_bytes: dict[str, int], *, experts: bool) -> Types:
    sizes: Counter[int] = Counter()
    weights = 0
    for name, kind in header.tensor_types.items():
        is_multiplied = name.startswith("blk.") and not name.endswith(_HEADS_TABLE)
        if is_multiplied and bool(re.search(EXPERT_TENSORS, name)) == experts:
            sizes[kind] += tensor_bytes[name]
            weights += header.tensor_weights[name]
    total = sizes.total()
    main = {kind: size for kind, size in sizes.items() if size > _MAIN_TYPE_SHARE * total}
    return Types(main, weights / total if total else _USUAL_WEIGHTS_PER_BYTE)


def measure(header: GgufHeader, tensor_bytes: dict[str, int]) -> Footprint:
    get, architecture = header.hyperparameter, header.architecture
    by_layer: dict[int, Counter[str]] = {}
    for name, size in tensor_bytes.items():
        if found := re.match(r"blk\.(\d+)\.(.+)", name):
            by_layer.setdefault(int(found[1]), Counter())[found[2]] = size
    count = min(get("block_count", 0), 1024)
    trunk = max(count - get("nextn_predict_layers", 0), 0)
    has_head = architecture in architectures.RUNS_HEAD and any("nextn" in name for name in tensor_bytes)
    shared = range(trunk - get("attention.shared_kv_layers", 0), trunk)
    head_batch = architectures.HEAD_BATCH.get(architecture, 0)
    keeps_kv = header.is_causal and architecture not in architectures.HEAD_SHARES_KV
    layers = [
        _layer(header, i, by_layer.get(i, Counter()), keeps_kv and i not in shared)
        if i < trunk or has_head
        else Layer(0)
        for i in range(count)
    ]

    outside = {name: size for name, size in tensor_bytes.items() if not name.startswith("blk.")}
    on_disk = outside.pop(_TABLE, 0) if architecture in architectures.TABLE_ON_DISK else 0
    with_output = ("output", "nextn", *(("fc.", "enc.", "d2t") if head_batch else ()))
    output = sum(size for name, size in outside.items() if name.startswith(with_output))
    tied = "output.weight" not in outside
    width, active = get("embedding_length", 0), _largest(get("expert_used_count"))
    inner = max(_largest(get("feed_forward_length")), active * _largest(get("expert_feed_forward_length")))
    feed_forward = 4 * (3 * inner + (4 + active) * width)
    return Footprint(
        layers=layers,
        head_layers=count - trunk if has_head else 0,
        embeddings=sum(outside.values()) - output,
        output=output + (outside.get("token_embd.weight", 0) if tied else 0),
        tied=tied,
        vocabulary=len(header.metadata.get("tokenizer.ggml.tokens", ())),
        activations=feed_forward + 4 * 6 * get("ssm.inner_size", 0),
        head_activations=feed_forward,
        quantizable_kv=all(size % 32 == 0 for size in _head_sizes(header, 0)),
        rolls_back=architecture in architectures.ROLLS_BACK and any(layer.state for layer in layers),
        expert_count=(experts := max(_largest(get("expert_count")), 1)),
        active_share=min(max(active, 1) / experts, 1),
        dense_types=_types(header, tensor_bytes, experts=False),
        expert_types=_types(header, tensor_bytes, experts=True),
        on_disk=on_disk,
        head_batch=head_batch,
        head_input=4 * len(get("target_layers", ())) * get("target_hidden_size", width),
        drafts_blocks=architecture == "dflash",
    )
