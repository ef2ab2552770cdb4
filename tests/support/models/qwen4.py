"""The shape of the `qwen4exp` architecture, with its table of n-grams."""

from dataclasses import replace

from gguf import GGUFValueType

from tests.support.models import shapes

_STREAMS, _INDEX_HEADS, _INDEX_SIZE, _TABLE_HEADS = 4, 4, 128, 16
_LONG_NUMBERS = ("ple.layer_multipliers", "ple.head_offsets", "ple.head_vocab_sizes")


class _Shape(shapes.Shape):
    def writer(self, path):
        usual = {name: value for name, value in self.hyperparameters.items() if name not in _LONG_NUMBERS}
        writer = shapes.Shape.writer(replace(self, hyperparameters=usual), path)
        for name in _LONG_NUMBERS:
            values = self.hyperparameters[name]
            writer.add_key_value(f"qwen4exp.{name}", values, GGUFValueType.ARRAY, GGUFValueType.UINT64)
        return writer


def _mixer(name, width, *, injects=True):
    wide, rank = _STREAMS * width, width // 8
    parts = {"norm": (wide,), "down": (rank, wide), "up": (wide, rank)} | (
        {"inject": (_STREAMS, wide)} if injects else {}
    )
    return {f"{name}_{part}.weight": shape for part, shape in parts.items()}


def qwen4(base, rows):
    """A Qwen3.5 mixture with what Qwen3.8-Flash-Next adds, in its proportions. Each hash has `rows`."""
    values = base.hyperparameters
    width, count = values["embedding_length"], values["block_count"]
    wide, sparse = _STREAMS * width, [f"blk.{i}.attn_q.weight" in base.tensors for i in range(count)]
    dropped = ("attn_norm.weight", "attention_norm.weight", "output_norm.weight", "shared_head_norm.weight")
    tensors = {name: shape for name, shape in base.tensors.items() if not name.endswith(dropped)}
    tensors |= _mixer("output_hc", width, injects=False)
    tensors["per_layer_token_embd.weight"] = (_TABLE_HEADS * rows, width // _TABLE_HEADS)
    index = {"q_proj": (_INDEX_HEADS * _INDEX_SIZE, width), "k_proj": (_INDEX_SIZE, width)}
    index |= dict.fromkeys(("q_norm", "k_norm"), (_INDEX_SIZE,))
    for i in range(count):
        tensors |= _mixer(f"blk.{i}.hc_attn", width) | _mixer(f"blk.{i}.hc_ffn", width)
        tensors |= {f"blk.{i}.indexer.{name}.weight": shape for name, shape in index.items() if sparse[i]}
    ngrams = {"key": (wide, width), "value": (width, width), "conv1d": (wide, 4)}
    ngrams |= dict.fromkeys(("norm_key", "norm_query", "norm_conv"), (wide,))
    tensors |= {f"blk.1.ple_{name}.weight": shape for name, shape in ngrams.items()}
    if "nextn_predict_layers" in values:
        head = f"blk.{count - 1}.nextn"
        tensors |= _mixer(f"{head}.hc_head", width, injects=False) | {f"{head}.hnorm.weight": (wide,)}
    more = {
        "hyper_connection.count": _STREAMS,
        "hyper_connection.low_rank": width // 8,
        "attention.indexer.head_count": _INDEX_HEADS,
        "attention.indexer.key_length": _INDEX_SIZE,
        "attention.indexer.top_k": 2048,
        "attention.compress_ratios": [4 * each for each in sparse],
        "embedding_length_per_layer_input": width // _TABLE_HEADS,
        "ple.layers": [1],
        "ple.ngram_size": 3,
        "ple.heads_per_ngram": _TABLE_HEADS // 2,
        "ple.conv_kernel": 4,
        "ple.eos_token_id": 2,
        "ple.layer_multipliers": [1_000_003, 998_244_353, 2_147_483_647],
        "ple.head_offsets": [head * rows for head in range(_TABLE_HEADS)],
        "ple.head_vocab_sizes": [rows] * _TABLE_HEADS,
    }
    return _Shape("qwen4exp", base.vocabulary, values | more, tensors)


def qwen4_35b(layers=40, rows=5_000_000, experts=256):
    """A guess: its widths are Qwen3.6-35B-A3B's, since no header of a released file was to be had."""
    return qwen4(shapes.qwen35(layers, 2048, 512, 16, 2, 32, experts=experts), rows)
