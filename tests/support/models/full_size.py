"""Real models' shapes and tensor types, with random weights. They cost what trained ones do.

`python -m tests.support.models.full_size FILE [--layers N] [--head]` writes Qwen3.6-35B-A3B.
That is 18 GB at 40 layers.
"""

import argparse
import functools
import hashlib
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import gguf
import numpy as np

from tests.support import files
from tests.support.models import shapes
from tests.support.random_weights import random_models, skewed_routers

F32, IQ3_S, IQ4_XS, Q3_K, Q4_K, Q5_K, Q6_K, Q8_0 = (
    gguf.GGMLQuantizationType[name]
    for name in ("F32", "IQ3_S", "IQ4_XS", "Q3_K", "Q4_K", "Q5_K", "Q6_K", "Q8_0")
)
_SCALES = {Q3_K: 54, Q6_K: 104}  # which 16 bits of a block are its scale, unless the first
_MIDDLES = {Q4_K: 7.5, Q5_K: 15.5}  # these have a second scale, of minimums, which must centre the weights
_GAINS = {"token_embd.weight": math.sqrt(2048), "output.weight": 5}
_WORD = re.compile("Ġ?[A-Za-z]+")  # that letter is a space


def _ud_iq4_xs(name, layer, layers):
    """Unsloth's file of that name, in which only the experts' down projections are IQ4_XS."""
    if re.search("ffn_(gate|up)_exps", name):
        return Q3_K if layer == layers else IQ3_S
    if "ffn_down_exps" in name:
        return Q4_K if layer == layers else Q6_K if layer >= 37 else IQ4_XS
    return F32 if re.search("ssm_(alpha|beta)", name) else Q6_K if name == "output.weight" else Q8_0


def _q4_k_m(name, layer, layers):
    """Unsloth's, with the quantizer's own pattern: more bits at both ends, and in every third layer."""
    if re.search(r"(attn_v|ffn_down)\.", name):
        return Q4_K if layers // 8 <= layer < 7 * layers // 8 and (layer - layers // 8) % 3 < 2 else Q6_K
    if re.search("attn_qkv|ssm_out", name):
        return Q5_K
    return Q8_0 if re.search("ssm_(alpha|beta)", name) else Q4_K


def _bytes(kind, shape):
    weights, size = gguf.GGML_QUANT_SIZES[kind]
    return math.prod(shape) // weights * size


def _floats(random, name, shape):
    if "norm" in name:
        return np.ones(shape, np.float32)
    if name.endswith("ssm_a"):
        return np.full(shape, -0.01, np.float32)  # forgets slowly, so a wrong state shows
    return random.standard_normal(shape, np.float32) / np.float32(math.sqrt(shape[-1]))


def _scaled_blocks(random, kind, shape, scales):
    """Random bytes are valid in all but a block's scale."""
    weights, size = gguf.GGML_QUANT_SIZES[kind]
    words = random.bit_generator.random_raw(_bytes(kind, shape) // 8)
    blocks = words.view(np.float16).reshape(-1, shape[-1] // weights, size // 2)
    blocks[:, :, _SCALES.get(kind, 0)] = np.reshape(scales, (-1, 1))
    if kind in _MIDDLES:
        blocks[:, :, 1] = _MIDDLES[kind] * blocks[:, :, 0]
    return blocks.view(np.uint8)


@functools.cache
def _spread(kind):
    return gguf.quants.dequantize(_scaled_blocks(np.random.default_rng(0), kind, (256, 256), 1), kind).std()


def _blocks(random, kind, shape, gains):
    """`gains` has one for each row, or one for all."""
    return _scaled_blocks(random, kind, shape, np.divide(gains, _spread(kind) * math.sqrt(shape[-1])))


def _constructed(random, shape, layers, likely, skewed):
    """Tensors with which each word has one successor, and the head knows it for three words in four.

    A word's embedding outweighs what the layers add, and is also the output's row for its successor.
    """
    width, words = shape[-1], random.permutation(np.flatnonzero(likely))
    embeddings = _blocks(random, Q6_K, shape, math.sqrt(2 * layers * width))
    if skewed:
        topics = skewed_routers.topics(random, shape[0], words)
        embeddings[:, 0] = skewed_routers.as_q6_k(topics, math.sqrt(2 * layers))
    output = np.zeros_like(embeddings)
    output[np.roll(words, -1)] = embeddings[words]
    output.view(np.float16)[:, :, _SCALES[Q6_K]] /= math.sqrt(2 * layers * width) / 5
    confused, wrong = embeddings.copy(), random.permutation(words)[: len(words) // 4]
    confused[wrong] = embeddings[np.roll(wrong, 1)]
    projection = gguf.quants.quantize(np.eye(width, 2 * width, dtype=np.float32) * 4, Q8_0)
    return {
        "token_embd.weight": embeddings,
        "output.weight": output,
        f"blk.{layers}.nextn.embed_tokens.weight": confused,
        f"blk.{layers}.nextn.eh_proj.weight": projection,
    }


@dataclass(frozen=True)
class Recipe:
    name: str
    shape: shapes.Shape
    file_type: str
    kind_of: Callable
    skewed: bool = (
        False  # it routes as trained mixtures do, and not evenly. That takes the head's fixed order
    )

    @property
    def has_head(self):
        return "nextn_predict_layers" in self.shape.hyperparameters

    @property
    def layers(self):
        return self.shape.hyperparameters["block_count"] - self.has_head

    @property
    def _output(self):
        return "output.weight" if "output.weight" in self.shape.tensors else "token_embd.weight"

    def _kind(self, name, shape):
        if not shapes.is_matrix(name, shape):
            return F32
        layer = int(name.split(".")[1]) if name.startswith("blk.") else None
        return Q6_K if name == self._output else self.kind_of(name, layer, self.layers)

    def tensors(self):
        """The type and shape of each."""
        tensors = {name: (self._kind(name, shape), shape) for name, shape in self.shape.tensors.items()}
        if self.has_head:  # which is constructed from copies of the output's rows
            head, table = f"blk.{self.layers}.nextn", tensors[self._output]
            tensors |= {"token_embd.weight": table, f"{head}.embed_tokens.weight": table}
            tensors[f"{head}.eh_proj.weight"] = (Q8_0, tensors[f"{head}.eh_proj.weight"][1])
        return tensors

    @property
    def size(self):
        return sum(_bytes(*tensor) for tensor in self.tensors().values())

    def write(self, path):
        """Only words are likely: any other token, those that end a reply among them, has a logit of 0."""
        random, writer, tensors = np.random.default_rng(0), self.shape.writer(path), self.tensors()
        random_models.write_qwen_vocabulary(writer, self.shape.vocabulary)
        writer.add_chat_template(random_models.qwen_template(with_switch=True))
        writer.add_file_type(gguf.LlamaFileType[f"MOSTLY_{self.file_type}"])
        tokens = writer.kv_data[0][gguf.Keys.Tokenizer.LIST].value
        likely = np.array([bool(_WORD.fullmatch(token)) for token in tokens])
        gains = _GAINS | {self._output: _GAINS["output.weight"] * likely}
        made = (
            _constructed(random, tensors[self._output][1], self.layers, likely, self.skewed)
            if self.has_head
            else {}
        )
        for name, (kind, shape) in tensors.items():
            writer.add_tensor_info(name, shape, np.dtype(np.float32), _bytes(kind, shape), kind)
        writer.write_header_to_file()
        writer.write_kv_data_to_file()
        writer.write_ti_data_to_file()
        for name, (kind, shape) in tensors.items():
            if (data := made.pop(name, None)) is None:
                gain = gains.get(name, 1)
                data = _floats(random, name, shape) if kind == F32 else _blocks(random, kind, shape, gain)
            if self.skewed:
                skewed_routers.steer(name, shape, data)
            writer.write_tensor_data(data)
        writer.close()
        return path

    def file(self):
        """In the cache. Editing this module makes it anew."""
        recipe = hashlib.sha256(
            b"".join(Path(each).read_bytes() for each in (__file__, skewed_routers.__file__))
        ).hexdigest()[:8]
        parts = "-head" * self.has_head + "-skewed" * self.skewed
        return files.cached(f"{self.name}-{self.layers}-layers{parts}-{recipe}.gguf", self.write)


def qwen35_2b(layers=24):
    shape = shapes.qwen35(layers, 2048, 6144, 8, 2, 16, tied=True, head=False)
    return Recipe("qwen3.5-2b", shape, "Q4_K_M", _q4_k_m)


def qwen35_4b(layers=32):
    shape = shapes.qwen35(layers, 2560, 9216, 16, 4, 32, tied=True, head=False)
    return Recipe("qwen3.5-4b", shape, "Q4_K_M", _q4_k_m)


def qwen35_9b(layers=32, *, head=True):
    return Recipe("qwen3.5-9b", shapes.qwen35(layers, 4096, 12288, 16, 4, 32, head=head), "Q4_K_M", _q4_k_m)


def qwen36_35b(layers=40, *, head=True, even=False):
    return Recipe(
        "qwen3.6-35b", shapes.qwen36_35b(layers, head=head), "IQ4_XS", _ud_iq4_xs, head and not even
    )


def with_constructed_head(layers):
    return qwen36_35b(layers).file()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("--layers", type=int, default=40)
    parser.add_argument(
        "--head", action="store_true", help="with a prediction head that is right 3 times in 4"
    )
    parser.add_argument(
        "--even", action="store_true", help="with even routing, which it always has with no head"
    )
    options = parser.parse_args()
    qwen36_35b(options.layers, head=options.head, even=options.even).write(options.path)
