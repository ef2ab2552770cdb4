"""SmolVLM-256M, a trained model that sees, as a GGUF file and its projector."""

import json

import gguf

from conversion import llama_gguf
from conversion.tensors import read_tensors
from tests.support import files

WIDTH = 576
_CONFIG = {
    "max_position_embeddings": 8192,
    "hidden_size": WIDTH,
    "intermediate_size": 1536,
    "num_hidden_layers": 30,
    "num_attention_heads": 9,
    "num_key_value_heads": 3,
    "rope_theta": 100_000,
    "rms_norm_eps": 1e-5,
}


def _json(name):
    return json.loads((files.smolvlm_original() / name).read_bytes())


def _weights(of_eyes):
    tensors = read_tensors(files.smolvlm_original() / "model.safetensors")
    return {
        name.replace("text_model.", ""): values
        for name, values in tensors.items()
        if name.startswith(("model.vision_model", "model.connector")) == of_eyes
    }


def _write_model(path):
    writer = llama_gguf.start_llama(path, _CONFIG)
    ids = llama_gguf.add_vocabulary(writer, _json("tokenizer.json"))
    writer.add_bos_token_id(ids["<|im_start|>"])
    writer.add_eos_token_id(ids["<end_of_utterance>"])
    writer.add_chat_template(_json("chat_template.json")["chat_template"])
    llama_gguf.finish_llama(writer, _CONFIG, _weights(of_eyes=False))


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
    llama_gguf.finish(writer, gguf.MODEL_ARCH.MMPROJ, 12, _weights(of_eyes=True))


def model():
    return files.cached("smolvlm-256m.gguf", _write_model)


def projector():
    return files.cached("mmproj-smolvlm-256m.gguf", _write_projector)
