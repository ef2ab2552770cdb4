"""MiniLM as a GGUF file, and its original weights run in NumPy to compare with."""

import math

import gguf
import numpy as np
import tokenizers

from conversion.tensors import read_tensors
from tests.support import files

LAYERS, HEADS, WIDTH = 6, 12, 384


def _weights():
    tensors = read_tensors(files.minilm_original() / "model.safetensors")
    return {name: values for name, values in tensors.items() if not name.startswith("pooler")}


def _write(path, ranks, pooler=True):
    writer, names = gguf.GGUFWriter(path, "bert"), gguf.get_tensor_name_map(gguf.MODEL_ARCH.BERT, LAYERS)
    writer.add_context_length(512)
    writer.add_embedding_length(WIDTH)
    writer.add_feed_forward_length(4 * WIDTH)
    writer.add_block_count(LAYERS)
    writer.add_head_count(HEADS)
    writer.add_layer_norm_eps(1e-12)
    writer.add_causal_attention(False)
    words = (files.minilm_original() / "vocab.txt").read_text("utf-8").split("\n")[:-1]
    special = [word.startswith("[") and word.endswith("]") for word in words]
    writer.add_tokenizer_model("bert")
    writer.add_token_type_count(2)
    writer.add_token_list(
        [
            w if s else w[2:] if w.startswith("##") else "\u2581" + w
            for w, s in zip(words, special, strict=True)
        ]
    )
    writer.add_token_types([gguf.TokenType.CONTROL if s else gguf.TokenType.NORMAL for s in special])
    for name, values in _weights().items():
        is_matrix = values.ndim == 2 and name.startswith("encoder")
        writer.add_tensor(
            names.get_name(name, (".weight", ".bias")), values.astype(np.float16) if is_matrix else values
        )
    if ranks:
        head = ranking_head()
        if pooler:
            writer.add_tensor("cls.weight", np.eye(WIDTH, dtype=np.float32))
        writer.add_tensor("cls.output.weight", head[None])
    else:
        writer.add_pooling_type(gguf.PoolingType.MEAN)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def ranking_head():
    return np.random.default_rng(0).standard_normal(WIDTH).astype(np.float32) / 4


def embedder():
    return files.cached("minilm.gguf", lambda path: _write(path, ranks=False))


def reranker():
    """MiniLM under a random head: a cross-encoder's plumbing, with scores that mean nothing."""
    return files.cached("minilm-ranker.gguf", lambda path: _write(path, ranks=True))


def reranker_without_pooler():
    """As llama.cpp's converter leaves ms-marco-MiniLM."""
    return files.cached("minilm-no-pooler.gguf", lambda path: _write(path, ranks=True, pooler=False))


def original_states(*texts):
    """The last layer's output for one text, or a pair."""
    weights = _weights()
    tokenizer = tokenizers.Tokenizer.from_file(str(files.minilm_original() / "tokenizer.json"))
    tokenizer.no_padding()
    tokenizer.no_truncation()
    ids = tokenizer.encode(*texts).ids

    def linear(x, name):
        return x @ weights[f"{name}.weight"].T + weights[f"{name}.bias"]

    def norm(x, name):
        x = (x - x.mean(-1, keepdims=True)) / np.sqrt(x.var(-1, keepdims=True) + 1e-12)
        return x * weights[f"{name}.LayerNorm.weight"] + weights[f"{name}.LayerNorm.bias"]

    word, place, kind = (
        weights[f"embeddings.{n}_embeddings.weight"] for n in ("word", "position", "token_type")
    )
    x = norm(
        word[ids] + place[: len(ids)] + kind[0], "embeddings"
    )  # llama.cpp has one token type, in pairs too
    for layer in (f"encoder.layer.{index}" for index in range(LAYERS)):
        query, key, value = (
            linear(x, f"{layer}.attention.self.{name}").reshape(len(ids), HEADS, -1).swapaxes(0, 1)
            for name in ("query", "key", "value")
        )
        scores = query @ key.swapaxes(1, 2) / math.sqrt(WIDTH // HEADS)
        logprobs = np.exp(scores - scores.max(-1, keepdims=True))
        mixed = (logprobs / logprobs.sum(-1, keepdims=True) @ value).swapaxes(0, 1).reshape(len(ids), WIDTH)
        x = norm(x + linear(mixed, f"{layer}.attention.output.dense"), f"{layer}.attention.output")
        inner = linear(x, f"{layer}.intermediate.dense")
        inner *= (1 + np.vectorize(math.erf, [np.float32])(inner / math.sqrt(2))) / 2
        x = norm(x + linear(inner, f"{layer}.output.dense"), f"{layer}.output")
    return x
