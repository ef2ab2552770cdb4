"""SmolVLM-256M, a trained model that sees, as a GGUF file and its projector."""

import json

import gguf
import numpy as np

from tests.support import files
from tests.support.models.tensors import read_tensors

LAYERS, HEADS, KV_HEADS, WIDTH = 30, 9, 3, 576
_Q8 = gguf.GGMLQuantizationType.Q8_0


def _json(name):
    return json.loads((files.smolvlm_original() / name).read_bytes())


def _write(writer, names, weights):
    for name, values in weights.items():
        name = names.get_name(name, (".weight", ".bias"))
        if values.ndim == 2 and "position" not in name:
            writer.add_tensor(name, gguf.quantize(values, _Q8), raw_dtype=_Q8)
        else:
            writer.add_tensor(name, values)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def _weights(of_eyes):
    tensors = read_tensors(files.smolvlm_original() / "model.safetensors")
    return {
        name.replace("text_model.", ""): values
        for name, values in tensors.items()
        if name.startswith(("model.vision_model", "model.connector")) == of_eyes
    }


def _add_vocabulary(writer):
    tokenizer = _json("tokenizer.json")
    special = {token["content"]: token["id"] for token in tokenizer["added_tokens"]}
    ids = tokenizer["model"]["vocab"] | special
    words = sorted(ids, key=ids.get)
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("smollm")
    writer.add_token_list(words)
    writer.add_token_types([gguf.TokenType.CONTROL if w in special else gguf.TokenType.NORMAL for w in words])
    writer.add_token_merges([" ".join(pair) for pair in tokenizer["model"]["merges"]])
    writer.add_bos_token_id(ids["<|im_start|>"])
    writer.add_eos_token_id(ids["<end_of_utterance>"])
    writer.add_chat_template(_json("chat_template.json")["chat_template"])


def _write_model(path):
    writer = gguf.GGUFWriter(path, "llama")
    writer.add_context_length(8192)
    writer.add_embedding_length(WIDTH)
    writer.add_feed_forward_length(1536)
    writer.add_block_count(LAYERS)
    writer.add_head_count(HEADS)
    writer.add_head_count_kv(KV_HEADS)
    writer.add_rope_freq_base(100_000)
    writer.add_layer_norm_rms_eps(1e-5)
    _add_vocabulary(writer)
    weights = _weights(of_eyes=False)
    for name, values in weights.items():
        if "q_proj" in name or "k_proj" in name:  # llama.cpp rotates neighbours, not a head's two halves
            halves = values.reshape(-1, 2, WIDTH // HEADS // 2, WIDTH)
            weights[name] = np.swapaxes(halves, 1, 2).reshape(values.shape)
    _write(writer, gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, LAYERS), weights)


def _write_projector(path):
    writer = gguf.GGUFWriter(path, "clip")
    writer.add_bool("clip.has_vision_encoder", True)
    writer.add_bool("clip.use_gelu", True)
    writer.add_string("clip.projector_type", "idefics3")
    writer.add_float32("clip.vision.attention.layer_norm_epsilon", 1e-6)
    numbers = {
        "embedding_length": 768,
        "feed_forward_length": 3072,
        "block_count": 12,
        "attention.head_count": 12,
        "projection_dim": WIDTH,
        "projector.scale_factor": 4,
        "patch_size": 16,
        "image_size": 512,
        "preproc_image_size": 1024,  # half of the published size, for a quarter of the tiles
    }
    for name, value in numbers.items():
        writer.add_uint32(f"clip.vision.{name}", value)
    for name in ("mean", "std"):
        writer.add_array(f"clip.vision.image_{name}", [0.5] * 3)
    _write(writer, gguf.get_tensor_name_map(gguf.MODEL_ARCH.MMPROJ, 12), _weights(of_eyes=True))


def model():
    return files.cached("smolvlm-256m.gguf", _write_model)


def projector():
    return files.cached("mmproj-smolvlm-256m.gguf", _write_projector)
