"""Converts OpenAI's Whisper for faster-whisper. CTranslate2's own converter would need PyTorch."""

import json
import shutil

import numpy as np

from conversion.tensors import read_tensors


def _fill(side, weights):
    """The encoder or the decoder, from its own weights."""

    def dense(target, *names):
        matrices = [weights[f"{name}.weight"] for name in names]
        zeros = np.zeros(len(matrices[0]), np.float32)  # keys have no bias
        target.weight = np.concatenate(matrices)
        target.bias = np.concatenate([weights.get(f"{name}.bias", zeros) for name in names])

    def norm(target, name):
        target.gamma, target.beta = weights[f"{name}.weight"], weights[f"{name}.bias"]

    def attention(target, name, *groups):
        norm(target.layer_norm, f"{name}_layer_norm")
        for linear, parts in zip(target.linear, [*groups, ["out"]], strict=True):
            dense(linear, *(f"{name}.{part}_proj" for part in parts))

    side.position_encodings.encodings = weights["embed_positions.weight"]
    norm(side.layer_norm, "layer_norm")
    is_decoder = "embed_tokens.weight" in weights
    if is_decoder:
        side.embeddings.weight = side.projection.weight = weights["embed_tokens.weight"]
    else:
        dense(side.conv1, "conv1")
        dense(side.conv2, "conv2")
    for index, layer in enumerate(side.layer):
        attention(layer.self_attention, f"layers.{index}.self_attn", "qkv")
        if is_decoder:
            attention(layer.attention, f"layers.{index}.encoder_attn", "q", "kv")
        norm(layer.ffn.layer_norm, f"layers.{index}.final_layer_norm")
        dense(layer.ffn.linear_0, f"layers.{index}.fc1")
        dense(layer.ffn.linear_1, f"layers.{index}.fc2")


def convert(original, folder):
    from ctranslate2.specs import WhisperSpec

    shape, generation, tokenizer = (
        json.loads((original / f"{name}.json").read_bytes())
        for name in ("config", "generation_config", "tokenizer")
    )
    sides = "encoder", "decoder"
    spec = WhisperSpec(*(shape[f"{side}_{size}"] for side in sides for size in ("layers", "attention_heads")))
    tensors = read_tensors(original / "model.safetensors")
    for side in sides:
        prefix = f"model.{side}."
        _fill(getattr(spec, side), {name.removeprefix(prefix): values for name, values in tensors.items()})

    ids = tokenizer["model"]["vocab"] | {token["content"]: token["id"] for token in tokenizer["added_tokens"]}
    spec.register_vocabulary(sorted(ids, key=ids.get))
    spec.config.suppress_ids = generation["suppress_tokens"]
    spec.config.suppress_ids_begin = generation["begin_suppress_tokens"]
    spec.config.alignment_heads = generation["alignment_heads"]
    spec.config.lang_ids = sorted(generation["lang_to_id"].values())
    spec.validate()
    spec.optimize("float16")
    folder.mkdir()
    spec.save(str(folder))
    shutil.copy(original / "tokenizer.json", folder)
