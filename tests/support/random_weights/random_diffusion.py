"""Diffusion models of real architectures, with random weights. They prove plumbing, not quality."""

import hashlib
import json
import math
import struct
from pathlib import Path

import numpy as np

from tests.support import files

# Editing this file makes the models anew.
_RECIPE = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:8]


def _write(path, shapes):
    """A safetensors file in which tensors of one kind and shape share their bytes, to keep it small."""
    random = np.random.default_rng(0)
    header, places, data = {}, {}, bytearray()
    for name, shape in shapes.items():
        is_scale = len(shape) == 1 and not name.endswith("bias")
        if (kind := (shape, is_scale)) not in places:
            spread = 0.02 if len(shape) == 1 else 1 / math.sqrt(math.prod(shape[1:]))
            values = (random.standard_normal(shape, np.float32) * spread + is_scale).astype("<f2")
            places[kind] = [len(data), len(data) + values.nbytes]
            data += values.tobytes()
        header[name] = {"dtype": "F16", "shape": shape, "data_offsets": places[kind]}
    text = json.dumps(header).encode()
    path.write_bytes(struct.pack("<Q", len(text)) + text + data)


def safetensors(name, shapes):
    return files.cached(f"{name}-{_RECIPE}.safetensors", lambda path: _write(path, shapes))


def under(prefix, shapes):
    return {f"{prefix}.{name}": shape for name, shape in shapes.items()}


def layer(name, *shape, bias=True):
    """A norm (outputs), a linear layer (outputs, inputs) or a convolution (outputs, inputs, *kernel)."""
    return {f"{name}.weight": shape} | ({f"{name}.bias": shape[:1]} if bias else {})


def conv(name, outputs, inputs, kernel=3, bias=True):
    return layer(name, outputs, inputs, kernel, kernel, bias=bias)


def _flux(width=128):
    """One block of each kind, with one head. The library reads these sizes from the file."""
    shapes = layer("img_in", width, 64) | layer("txt_in", width, 4096)
    for name, inputs in {"time_in": 256, "vector_in": 768, "guidance_in": 256}.items():
        shapes |= layer(f"{name}.in_layer", width, inputs) | layer(f"{name}.out_layer", width, width)
    norms = {"norm.query_norm.scale": (128,), "norm.key_norm.scale": (128,)}
    for stream in ("double_blocks.0.img", "double_blocks.0.txt"):
        shapes |= layer(f"{stream}_mod.lin", 6 * width, width) | under(f"{stream}_attn", norms)
        shapes |= layer(f"{stream}_attn.qkv", 3 * width, width) | layer(f"{stream}_attn.proj", width, width)
        shapes |= layer(f"{stream}_mlp.0", 4 * width, width) | layer(f"{stream}_mlp.2", width, 4 * width)
    single = layer("linear1", 7 * width, width) | layer("linear2", width, 5 * width)
    shapes |= under("single_blocks.0", single | norms | layer("modulation.lin", 3 * width, width))
    last = layer("linear", 64, width) | layer("adaLN_modulation.1", 2 * width, width)
    return shapes | under("final_layer", last)


def _clip_layers(count, width):
    block = layer("layer_norm1", width) | layer("layer_norm2", width)
    block |= layer("mlp.fc1", 4 * width, width) | layer("mlp.fc2", width, 4 * width)
    for name in ("q", "k", "v", "out"):
        block |= layer(f"self_attn.{name}_proj", width, width)
    return {f"encoder.layers.{i}.{name}": shape for i in range(count) for name, shape in block.items()}


def _clip_text():
    tables = {"token_embedding.weight": (49408, 768), "position_embedding.weight": (77, 768)}
    shapes = under("embeddings", tables) | _clip_layers(12, 768) | layer("final_layer_norm", 768)
    return under("text_model", shapes)


def _clip_vision(width=1280):
    tables = {"patch_embedding.weight": (width, 3, 14, 14), "position_embedding.weight": (257, width)}
    shapes = under("embeddings", tables | {"class_embedding": (width,)}) | _clip_layers(32, width)
    shapes |= layer("pre_layernorm", width) | layer("post_layernorm", width)
    return under("vision_model", shapes) | {"visual_projection.weight": (1024, width)}


def _residual(name, outputs, inputs):
    shapes = layer("norm1", inputs) | conv("conv1", outputs, inputs)
    shapes |= layer("norm2", outputs) | conv("conv2", outputs, outputs)
    return under(name, shapes | (conv("nin_shortcut", outputs, inputs, 1) if inputs != outputs else {}))


def vae(latent=16):
    widths = [128, 256, 512, 512]
    middle = _residual("mid.block_1", 512, 512) | _residual("mid.block_2", 512, 512)
    middle |= layer("mid.attn_1.norm", 512)
    for name in ("q", "k", "v", "proj_out"):
        middle |= conv(f"mid.attn_1.{name}", 512, 512, 1)
    encoder = middle | conv("conv_in", 128, 3) | layer("norm_out", 512) | conv("conv_out", 2 * latent, 512)
    decoder = middle | conv("conv_in", 512, latent) | layer("norm_out", 128) | conv("conv_out", 3, 128)
    for level, width in enumerate(widths):
        for i in range(2):
            encoder |= _residual(f"down.{level}.block.{i}", width, width if i else widths[max(level - 1, 0)])
        for i in range(3):
            decoder |= _residual(f"up.{level}.block.{i}", width, width if i else widths[min(level + 1, 3)])
        encoder |= conv(f"down.{level}.downsample.conv", width, width) if level < 3 else {}
        decoder |= conv(f"up.{level}.upsample.conv", width, width) if level else {}
    return under("encoder", encoder) | under("decoder", decoder)


def _wan_block(width, inner, sees_images):
    shapes = {"modulation": (1, 6, width)} | layer("norm3", width)
    shapes |= layer("ffn.0", inner, width) | layer("ffn.2", width, inner)
    extra = ["k_img", "v_img"] if sees_images else []
    for attention, names in {"self_attn": [*"qkvo"], "cross_attn": [*"qkvo", *extra]}.items():
        for name in names:
            shapes |= layer(f"{attention}.{name}", width, width)
            shapes |= layer(f"{attention}.norm_{name}", width, bias=False) if name[0] in "qk" else {}
    return shapes


def wan(inputs, outputs, width, inner, depth, sees_images=False):
    shapes = layer("patch_embedding", width, inputs, 1, 2, 2)
    for name, size in {"text_embedding": 4096, "time_embedding": 256}.items():
        shapes |= layer(f"{name}.0", width, size) | layer(f"{name}.2", width, width)
    shapes |= layer("time_projection.1", 6 * width, width)
    shapes |= layer("head.head", 4 * outputs, width) | {"head.modulation": (1, 2, width)}
    for i in range(depth):
        shapes |= under(f"blocks.{i}", _wan_block(width, inner, sees_images))
    return shapes


def _wan(sees_images, width=1536, inner=8960):
    """Wan 2.1 1.3B, for image to video or else with one VACE block. The library accepts nothing smaller."""
    shapes = wan(36 if sees_images else 16, 16, width, inner, 30, sees_images)
    if sees_images:
        layers = layer("0", 1280) | layer("1", 1280, 1280) | layer("3", width, 1280) | layer("4", width)
        return shapes | under("img_emb.proj", layers)
    block = (
        _wan_block(width, inner, False)
        | layer("before_proj", width, width)
        | layer("after_proj", width, width)
    )
    return shapes | under("vace_blocks.0", block) | layer("vace_patch_embedding", width, 96, 1, 2, 2)


def _tiny_video_autoencoder():
    def memory_blocks(first, width):
        block = conv("0", width, 2 * width) | conv("2", width, width) | conv("4", width, width)
        return {f"{first + i}.conv.{name}": shape for i in range(3) for name, shape in block.items()}

    widths = [256, 128, 64, 64]
    encoder = conv("0", 64, 3) | conv("17", 16, 64)
    decoder = conv("1", 256, 16) | conv("22", 3, 64)
    for level, width in enumerate(widths[:3]):
        at = 2 + 5 * level
        encoder |= conv(f"{at}.conv", 64, 128 if level < 2 else 64, 1, bias=False)
        encoder |= conv(at + 1, 64, 64, bias=False) | memory_blocks(at + 2, 64)
        at = 3 + 6 * level
        decoder |= conv(f"{at + 4}.conv", 2 * width if level else width, width, 1, bias=False)
        decoder |= conv(at + 5, widths[level + 1], width, bias=False) | memory_blocks(at, width)
    return under("encoder", encoder) | under("decoder", decoder)


def checkpoint():
    """FLUX.1 with its VAE and CLIP-L in one file, for "image" and "edit". Ask it for 64 pixels or so."""
    shapes = under("model.diffusion_model", _flux()) | under("first_stage_model", vae())
    return safetensors("flux", shapes | under("text_encoders.clip_l.transformer", _clip_text()))


def flux_in_parts():
    """The diffusion model, and its parts."""
    parts = {"vae": safetensors("vae", vae()), "clip_l": safetensors("clip-l", _clip_text())}
    return safetensors("flux-alone", _flux()), parts


def wan_vace():
    """For "video" and "video_to_video". It takes only an empty prompt: the text encoder would need 11 GB."""
    return safetensors("wan-vace", _wan(False)), {"taesd": safetensors("taehv", _tiny_video_autoencoder())}


def wan_i2v():
    """For "animate", likewise with an empty prompt."""
    parts = {"taesd": safetensors("taehv", _tiny_video_autoencoder())}
    return safetensors("wan-i2v", _wan(True)), parts | {
        "clip_vision": safetensors("clip-vision", _clip_vision())
    }
