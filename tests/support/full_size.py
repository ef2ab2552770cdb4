"""Real models' shapes and quantizations, with random weights. They cost what trained ones do.

`python -m tests.support.full_size FILE [--layers N] [--head]` writes Qwen3.6-35B-A3B, 19 GB at 40 layers.
"""

import argparse
import hashlib
import math
import re
from pathlib import Path

import gguf
import numpy as np

from tests.support import files, random_models, shapes

F32, IQ4_XS, Q4_K, Q6_K, Q8_0 = (
    gguf.GGMLQuantizationType[name] for name in ("F32", "IQ4_XS", "Q4_K", "Q6_K", "Q8_0")
)
# Where a block's 16-bit scale is, and the root mean square of the weights of random bytes at a scale of 1.
_BLOCKS = {IQ4_XS: (0, 1260), Q4_K: (0, 258), Q6_K: (208, 1365)}
_GAINS = {"token_embd.weight": math.sqrt(2048), "output.weight": 5}
_WORD = re.compile("Ġ?[A-Za-z]+")  # that letter is a space


def _iq4_xs(name):
    return Q6_K if name == "output.weight" or re.search(r"attn_(qkv|v)\.", name) else IQ4_XS


def _q4_k_m(name):
    """Of 24 layers, as llama.cpp's quantizer mixes them: more bits at both ends, and in every third."""
    if found := re.fullmatch(r"blk\.(\d+)\.(attn_qkv|attn_v|ffn_down)\.weight", name):
        return Q6_K if (layer := int(found[1])) < 3 or layer >= 21 or layer % 3 == 2 else Q4_K
    return Q6_K if name == "token_embd.weight" else Q4_K


def _floats(random, name, shape):
    if "norm" in name:
        return np.ones(shape, np.float32)
    if name.endswith("ssm_a"):
        return np.full(shape, -0.01, np.float32)  # forgets slowly, so a wrong state shows
    return random.standard_normal(shape, np.float32) / np.float32(math.sqrt(shape[-1]))


def _blocks(random, kind, shape, gains):
    """Random bytes are valid in all but a block's scale. `gains` has one for each row, or one for all."""
    weights, size = gguf.GGML_QUANT_SIZES[kind]
    offset, spread = _BLOCKS[kind]
    words = random.bit_generator.random_raw(math.prod(shape) // weights * size // 8)
    blocks = words.view(np.float16).reshape(-1, shape[-1] // weights, size // 2)
    blocks[:, :, offset // 2] = np.reshape(gains, (-1, 1)) / (spread * math.sqrt(shape[-1]))
    if kind == Q4_K:
        blocks[:, :, 1] = 7.5 * blocks[:, :, 0]  # the scale of its minimums, which centres the weights
    return blocks.view(np.uint8)


def _constructed(random, shape, layers, likely):
    """Tensors with which each word has one successor, and the head knows it for three words in four.

    A word's embedding outweighs what the layers add, and is also the output's row for its successor.
    """
    width, words = shape[-1], random.permutation(np.flatnonzero(likely))
    embeddings = _blocks(random, Q6_K, shape, math.sqrt(2 * layers * width))
    output = np.zeros_like(embeddings)
    output[np.roll(words, -1)] = embeddings[words]
    output.view(np.float16)[:, :, _BLOCKS[Q6_K][0] // 2] /= math.sqrt(2 * layers * width) / 5
    confused, wrong = embeddings.copy(), random.permutation(words)[: len(words) // 4]
    confused[wrong] = embeddings[np.roll(wrong, 1)]
    projection = gguf.quants.quantize(np.eye(width, 2 * width, dtype=np.float32) * 4, Q8_0)
    return {
        "token_embd.weight": (Q6_K, shape, embeddings),
        "output.weight": (Q6_K, shape, output),
        f"blk.{layers}.nextn.embed_tokens.weight": (Q6_K, shape, confused),
        f"blk.{layers}.nextn.eh_proj.weight": (Q8_0, (width, 2 * width), projection),
    }


def _write(path, model, file_type, kind_of, head_after=None):
    """Only words are likely: any other token, those that end a reply among them, has a logit of 0."""
    random, writer = np.random.default_rng(0), model.writer(path)
    random_models.write_qwen_vocabulary(writer, model.vocabulary)
    writer.add_chat_template(random_models.qwen_template(with_switch=True))
    writer.add_file_type(gguf.LlamaFileType[f"MOSTLY_{file_type}"])
    tokens = writer.kv_data[0][gguf.Keys.Tokenizer.LIST].value
    likely = np.array([bool(_WORD.fullmatch(token)) for token in tokens])
    output = "output.weight" if "output.weight" in model.tensors else "token_embd.weight"
    gains = _GAINS | {output: _GAINS["output.weight"] * likely}
    tensors = {
        name: (kind_of(name) if shapes.is_matrix(name, shape) else F32, shape, None)
        for name, shape in model.tensors.items()
    }
    if head_after:
        tensors |= _constructed(random, model.tensors[output], head_after, likely)
    for name, (kind, shape, _) in tensors.items():
        weights, size = gguf.GGML_QUANT_SIZES[kind]
        writer.add_tensor_info(name, shape, np.dtype(np.float32), math.prod(shape) // weights * size, kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_ti_data_to_file()
    for name, (kind, shape, data) in tensors.items():
        if data is None:
            gain = gains.get(name, 1)
            data = _floats(random, name, shape) if kind == F32 else _blocks(random, kind, shape, gain)
        writer.write_tensor_data(data)
    writer.close()
    return path


def write(path, layers=40, *, head=False):
    return _write(path, shapes.qwen36_35b(layers, head=head), "IQ4_XS", _iq4_xs, layers if head else None)


def _cached(name, make):
    recipe = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:8]
    return files.cached(f"{name}-{recipe}.gguf", make)


def with_constructed_head(layers):
    return _cached(f"qwen3.6-{layers}-layers", lambda path: write(path, layers, head=True))


def qwen36_35b_8_layers():
    return _cached("qwen3.6-35b-8-layers", lambda path: write(path, 8))


def qwen35_2b():
    model = shapes.qwen35(24, 2048, 6144, 8, 2, 16, tied=True, head=False)
    return _cached("qwen3.5-2b", lambda path: _write(path, model, "Q4_K_M", _q4_k_m))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("--layers", type=int, default=40)
    parser.add_argument(
        "--head", action="store_true", help="with a prediction head that is right 3 times in 4"
    )
    write(**vars(parser.parse_args()))
