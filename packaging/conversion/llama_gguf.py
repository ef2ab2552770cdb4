"""Writes a model of SmolLM2's kind in Q8_0, as llama.cpp's converter does, but without PyTorch."""

from pathlib import Path
from typing import Any

import gguf
import numpy as np

from conversion.tensors import Tensors

_Q8 = gguf.GGMLQuantizationType.Q8_0


def add_vocabulary(writer: gguf.GGUFWriter, tokenizer: dict[str, Any]) -> dict[str, int]:
    """From a tokenizer.json. Returns each token's id."""
    special = {token["content"]: token["id"] for token in tokenizer["added_tokens"]}
    ids: dict[str, int] = tokenizer["model"]["vocab"] | special
    words = sorted(ids, key=ids.__getitem__)
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("smollm")
    writer.add_vocab_size(len(words))
    writer.add_token_list(words)
    writer.add_token_types([gguf.TokenType.CONTROL if w in special else gguf.TokenType.NORMAL for w in words])
    merges = tokenizer["model"]["merges"]
    writer.add_token_merges([pair if isinstance(pair, str) else " ".join(pair) for pair in merges])
    return ids


def start_llama(path: Path, config: dict[str, Any]) -> gguf.GGUFWriter:
    """From a config.json."""
    writer = gguf.GGUFWriter(path, "llama")
    writer.add_file_type(gguf.LlamaFileType.MOSTLY_Q8_0)
    writer.add_quantization_version(gguf.GGML_QUANT_VERSION)
    writer.add_context_length(config["max_position_embeddings"])
    writer.add_embedding_length(config["hidden_size"])
    writer.add_feed_forward_length(config["intermediate_size"])
    writer.add_block_count(config["num_hidden_layers"])
    writer.add_head_count(config["num_attention_heads"])
    writer.add_head_count_kv(config["num_key_value_heads"])
    writer.add_rope_dimension_count(config["hidden_size"] // config["num_attention_heads"])
    writer.add_rope_freq_base(config["rope_theta"])
    writer.add_layer_norm_rms_eps(config["rms_norm_eps"])
    return writer


def finish_llama(writer: gguf.GGUFWriter, config: dict[str, Any], weights: Tensors) -> None:
    width, rotated = config["hidden_size"], {}
    for name, values in weights.items():
        if "q_proj" in name or "k_proj" in name:  # llama.cpp rotates neighbours, not a head's two halves
            halves = values.reshape(-1, 2, width // config["num_attention_heads"] // 2, width)
            rotated[name] = np.swapaxes(halves, 1, 2).reshape(values.shape)
    finish(writer, gguf.MODEL_ARCH.LLAMA, config["num_hidden_layers"], weights | rotated)


def finish(writer: gguf.GGUFWriter, architecture: gguf.MODEL_ARCH, layers: int, weights: Tensors) -> None:
    """Adds the weights under llama.cpp's names, and writes the file."""
    names = gguf.get_tensor_name_map(architecture, layers)
    for published, values in weights.items():
        name = names.get_name(published, (".weight", ".bias"))
        assert name, published
        if values.ndim == 2 and "position" not in name:
            writer.add_tensor(name, gguf.quantize(values, _Q8), raw_dtype=_Q8)
        else:
            writer.add_tensor(name, values)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
