"""The catalogue's diffusion models and their parts, in their published formats, with random weights.

Each is as small as the library allows: the diffusion models of Z-Image and Wan, and umT5, only come whole.
"""

import hashlib
import itertools
import math
import struct
from pathlib import Path

import gguf
import numpy as np

from tests.support import files
from tests.support.random_weights.random_diffusion import conv, layer, safetensors, under, vae, wan

_RECIPE = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:8]
_TYPES = gguf.GGMLQuantizationType


def _tensor(random, shape, is_scale, quantization):
    count, spread = math.prod(shape), 1 / math.sqrt(math.prod(shape[1:]))
    if len(shape) == 1:
        return _TYPES.F32, (random.standard_normal(count, np.float32) * 0.02 + is_scale).tobytes()
    weights, size = gguf.GGML_QUANT_SIZES[quantization]
    if len(shape) > 2 or shape[1] % weights or count < 2**16:
        return _TYPES.F16, (random.standard_normal(count, np.float32) * spread).astype("<f2").tobytes()
    blocks = random.integers(0, 256, (count // weights, size), np.uint8)
    if quantization == _TYPES.Q2_K:  # sixteen scales, the weights, and two factors
        blocks[:, :16], blocks[:, 80:] = 0x11, np.float16([spread, 1.5 * spread]).view(np.uint8)
    else:
        blocks[:, :2] = np.float16([spread / 5]).view(np.uint8)
    return quantization, blocks.tobytes()


def _write(path, shapes, quantization):
    """Tensors of one kind and shape share their bytes, which only the library's own GGUF reader allows."""
    random, places, data = np.random.default_rng(0), {}, bytearray()
    header = b"GGUF" + struct.pack("<IQQ", 3, len(shapes), 0)
    for name, shape in shapes.items():
        if (kind := (shape, not name.endswith("bias"))) not in places:
            dtype, values = _tensor(random, *kind, quantization)
            places[kind] = dtype, len(data)
            data += values + bytes(-len(values) % 32)
        header += struct.pack(f"<Q{len(name)}sI", len(name), name.encode(), len(shape))
        header += struct.pack(f"<{len(shape)}QIQ", *shape[::-1], *places[kind])
    path.write_bytes(header + bytes(-len(header) % 32) + data)


def _gguf(name, shapes, quantization=_TYPES.Q4_0):
    return files.cached(f"{name}-{_RECIPE}.gguf", lambda path: _write(path, shapes, quantization))


def _plain(**shapes):
    """Layers without a bias. Two underscores in a name stand for a dot."""
    return {f"{name.replace('__', '.')}.weight": shape for name, shape in shapes.items()}


def _stack(prefix, count, block):
    return {f"{prefix}.{index}.{name}": shape for index in range(count) for name, shape in block.items()}


def _qwen(layers, width, heads, key_heads, *, bias):
    """As llama.cpp names it. Qwen2.5 has biases where Qwen3 has norms."""
    block = _plain(attn_norm=(width,), ffn_norm=(width,), attn_output=(width, 128 * heads))
    block |= _plain(ffn_gate=(64, width), ffn_up=(64, width), ffn_down=(width, 64))
    for name, count in {"q": heads, "k": key_heads, "v": key_heads}.items():
        block |= layer(f"attn_{name}", 128 * count, width, bias=bias)
    block |= {} if bias else _plain(attn_q_norm=(128,), attn_k_norm=(128,))
    return _stack("blk", layers, block) | _plain(token_embd=(152_064, width), output_norm=(width,))


def _qwen_vision(width=1280):
    block = _plain(ln1=(width,), ln2=(width,)) | layer("ffn_down", width, 3420)
    for name, outputs in {
        **dict.fromkeys(["attn_q", "attn_k", "attn_v", "attn_out"], width),
        "ffn_gate": 3420,
        "ffn_up": 3420,
    }.items():
        block |= layer(name, outputs, width)
    patches = dict.fromkeys(["v.patch_embd.weight", "v.patch_embd.weight.1"], (width, 3, 14, 14))
    merger = (
        layer("mm.0", 4 * width, 4 * width) | layer("mm.2", 3584, 4 * width) | _plain(v__post_ln=(width,))
    )
    return _stack("v.blk", 32, block) | patches | merger


def _umt5(width=4096):
    block = _plain(attn_norm=(width,), ffn_norm=(width,), attn_rel_b=(32, 64), ffn_down=(width, 10240))
    block |= _plain(ffn_gate=(10240, width), ffn_up=(10240, width))
    block |= _plain(**{f"attn_{name}": (width, width) for name in "qkvo"})
    return _stack("enc.blk", 24, block) | _plain(token_embd=(256_384, width), enc__output_norm=(width,))


def _klein(text_width, width=128):
    norms = {"norm.query_norm.scale": (128,), "norm.key_norm.scale": (128,)}
    shapes = _plain(img_in=(width, 128), txt_in=(width, 3 * text_width))
    shapes |= _plain(time_in__in_layer=(width, 256), time_in__out_layer=(width, width))
    for stream in ("img", "txt"):
        block = _plain(attn__qkv=(3 * width, width), attn__proj=(width, width)) | under("attn", norms)
        block |= _plain(mlp__0=(6 * width, width), mlp__2=(width, 3 * width))
        shapes |= {f"double_blocks.0.{stream}_{name}": shape for name, shape in block.items()}
        shapes |= layer(f"double_stream_modulation_{stream}.lin", 6 * width, width, bias=False)
    shapes |= under("single_blocks.0", _plain(linear1=(9 * width, width), linear2=(width, 4 * width)) | norms)
    last = _plain(linear=(128, width), adaLN_modulation__1=(2 * width, width))
    return shapes | _plain(single_stream_modulation__lin=(3 * width, width)) | under("final_layer", last)


def _z_image(width=3840):
    block = under(
        "attention", _plain(qkv=(3 * width, width), out=(width, width), q_norm=(128,), k_norm=(128,))
    )
    block |= under("feed_forward", _plain(w1=(10240, width), w2=(width, 10240), w3=(10240, width)))
    block |= _plain(
        **{f"{name}_norm{number}": (width,) for name in ("attention", "ffn") for number in (1, 2)}
    )
    timed = block | layer("adaLN_modulation.0", 4 * width, 256)
    shapes = (
        _stack("layers", 30, timed) | _stack("noise_refiner", 2, timed) | _stack("context_refiner", 2, block)
    )
    shapes |= {"cap_pad_token": (width,), "x_pad_token": (width,)} | layer("x_embedder", width, 64)
    shapes |= layer("t_embedder.mlp.0", 1024, 256) | layer("t_embedder.mlp.2", 256, 1024)
    shapes |= _plain(cap_embedder__0=(2560,)) | layer("cap_embedder.1", width, 2560)
    return (
        shapes | layer("final_layer.linear", 64, width) | layer("final_layer.adaLN_modulation.1", width, 256)
    )


def _qwen_image(width=3072):
    block = _plain(**{f"attn__norm_{name}": (128,) for name in ("q", "k", "added_q", "added_k")})
    for name in ("to_q", "to_k", "to_v", "add_q_proj", "add_k_proj", "add_v_proj", "to_out.0", "to_add_out"):
        block |= layer(f"attn.{name}", width, width)
    for stream in ("img", "txt"):
        block |= layer(f"{stream}_mod.1", 6 * width, width) | layer(f"{stream}_mlp.net.2", width, 4 * width)
        block |= layer(f"{stream}_mlp.net.0.proj", 4 * width, width)
    time = layer("linear_1", width, 256) | layer("linear_2", width, width)
    shapes = _stack("transformer_blocks", 1, block) | under("time_text_embed.timestep_embedder", time)
    shapes |= _plain(txt_norm=(3584,)) | layer("img_in", width, 64) | layer("txt_in", width, 3584)
    return shapes | layer("norm_out.linear", 2 * width, width) | layer("proj_out", 64, width)


def _cube(name, outputs, inputs, side=3):
    return layer(name, outputs, inputs, side, side, side)


def _wan_residual(outputs, inputs):
    shapes = (
        {"0.gamma": (inputs,), "3.gamma": (outputs,)}
        | _cube("2", outputs, inputs)
        | _cube("6", outputs, outputs)
    )
    return under("residual", shapes) | (_cube("shortcut", outputs, inputs, 1) if inputs != outputs else {})


def _wan_half(name, widths, is_new):
    """The levels of the encoder or the decoder. Wan 2.2 nests each, and keeps its width when it scales up."""
    is_up, levels = name == "upsamples", []
    for level, (inputs, width) in enumerate(itertools.pairwise(widths)):
        halves = is_up and not is_new
        blocks = [_wan_residual(width, inputs // 2 if halves and level else inputs)]
        blocks += [_wan_residual(width, width)] * (1 + is_up)
        if level < 3:
            in_time = level < 2 if is_up else level > 0
            time = layer("time_conv", width * (1 + is_up), width, 3, 1, 1) if in_time else {}
            blocks.append(conv("resample.1", width // 2 if halves else width, width) | time)
        levels.append(blocks)

    def numbered(blocks):
        return {
            f"{name}.{at}.{key}": shape for at, block in enumerate(blocks) for key, shape in block.items()
        }

    return numbered(map(numbered, levels) if is_new else (block for blocks in levels for block in blocks))


def _wan_vae(is_new):
    down, up, latent, colours = (160, 256, 48, 12) if is_new else (96, 96, 16, 3)

    def middle(width):
        attention = (
            {"norm.gamma": (width,)} | conv("to_qkv", 3 * width, width, 1) | conv("proj", width, width, 1)
        )
        residual = _wan_residual(width, width)
        return under("middle.0", residual) | under("middle.1", attention) | under("middle.2", residual)

    encoder = _cube("conv1", down, colours) | _wan_half(
        "downsamples", [down * n for n in (1, 1, 2, 4, 4)], is_new
    )
    encoder |= middle(4 * down) | {"head.0.gamma": (4 * down,)} | _cube("head.2", 2 * latent, 4 * down)
    decoder = _cube("conv1", 4 * up, latent) | _wan_half(
        "upsamples", [up * n for n in (4, 4, 4, 2, 1)], is_new
    )
    decoder |= middle(4 * up) | {"head.0.gamma": (up,)} | _cube("head.2", colours, up)
    ends = _cube("conv1", 2 * latent, 2 * latent, 1) | _cube("conv2", latent, latent, 1)
    return safetensors(
        f"wan-vae-{latent}-{_RECIPE}", under("encoder", encoder) | under("decoder", decoder) | ends
    )


def klein():
    quant = conv("quant_conv", 64, 64, 1) | conv("post_quant_conv", 32, 32, 1)
    parts = {"llm": _gguf("qwen3-narrow", _qwen(36, 64, 32, 8, bias=False))}
    return _gguf("klein", _klein(64)), parts | {"vae": safetensors(f"flux2-vae-{_RECIPE}", vae(32) | quant)}


def z_image():
    parts = {"llm": _gguf("qwen3", _qwen(36, 2560, 32, 8, bias=False)), "vae": safetensors("vae", vae())}
    return _gguf("z-image", _z_image()), parts


def qwen_image_edit():
    parts = {"llm": _gguf("qwen2.5", _qwen(2, 3584, 28, 4, bias=True)), "vae": _wan_vae(False)}
    return _gguf("qwen-image", _qwen_image()), parts | {"llm_vision": _gguf("qwen-vision", _qwen_vision())}


def wan_5b():
    model = _gguf("wan-5b", wan(48, 48, 3072, 14336, 30))
    return model, {"t5xxl": _gguf("umt5", _umt5()), "vae": _wan_vae(True)}


def wan_14b(channels):
    """16 channels for text to video, and 36 for frames to video. At 2 bits, its two models take 10 GB."""
    model = _gguf(f"wan-14b-{channels}", wan(channels, 16, 5120, 13824, 40), _TYPES.Q2_K)
    return model, {"high_noise": model, "t5xxl": _gguf("umt5", _umt5()), "vae": _wan_vae(False)}
