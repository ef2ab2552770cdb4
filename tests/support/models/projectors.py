"""Projectors of real architectures, with random weights."""

import hashlib
from pathlib import Path

import gguf
import numpy as np

from tests.support import files

WIDTH = 32
_RECIPE = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:8]


class _Writer(gguf.GGUFWriter):
    def __init__(self, path, output):
        super().__init__(path, "clip")
        self.output, self._random = output, np.random.default_rng(0)

    def weight(self, name, *shape, kind=np.float32):
        values = self._random.standard_normal(shape) / np.sqrt(np.prod(shape[1:]))
        self.add_tensor(name, values.astype(kind))

    def linear(self, name, rows, columns, bias=True):
        self.weight(f"{name}.weight", rows, columns)
        if bias:
            self.add_tensor(f"{name}.bias", np.zeros(rows, np.float32))

    def encoder(self, sense, kind, positions, joined=False, **numbers):
        self.add_bool(f"clip.has_{sense}_encoder", True)
        self.add_string(f"clip.{sense}.projector_type", kind)
        self.add_float32(f"clip.{sense}.attention.layer_norm_epsilon", 1e-6)
        numbers |= {"embedding_length": WIDTH, "feed_forward_length": 2 * WIDTH, "block_count": 1}
        for name, value in (numbers | {"attention.head_count": 1, "projection_dim": self.output}).items():
            self.add_uint32(f"clip.{sense}.{name}", value)
        block = f"{sense[0]}.blk.0"
        self.weight(f"{sense[0]}.position_embd.weight", positions, WIDTH)
        for name in ["qkv"] if joined else "qkv":
            self.linear(f"{block}.attn_{name}", len(name) * WIDTH, WIDTH, bias=name != "k")
        self.linear(f"{block}.attn_out", WIDTH, WIDTH)
        self.linear(f"{block}.ffn_up", 2 * WIDTH, WIDTH)
        self.linear(f"{block}.ffn_down", WIDTH, 2 * WIDTH)
        for name in (f"{block}.ln1", f"{block}.ln2", f"{sense[0]}.post_ln"):
            self.add_tensor(f"{name}.weight", np.ones(WIDTH, np.float32))
            self.add_tensor(f"{name}.bias", np.zeros(WIDTH, np.float32))

    def eyes(self, kind, joined=False):
        self.encoder("vision", kind, 16 * 16, joined, image_size=256, patch_size=16)
        for name in ("mean", "std"):
            self.add_array(f"clip.vision.image_{name}", [0.5] * 3)
        self.weight("v.patch_embd.weight", WIDTH, 3, 16, 16, kind=np.float16)
        self.add_tensor("v.patch_embd.bias", np.zeros(WIDTH, np.float32))

    def qwen(self):
        self.eyes("qwen3vl_merger", joined=True)
        self.weight("v.patch_embd.weight.1", WIDTH, 3, 16, 16, kind=np.float16)
        self.linear("mm.0", 4 * WIDTH, 4 * WIDTH)
        self.linear("mm.2", self.output, 4 * WIDTH)

    def gemma(self):
        self.eyes("gemma3")
        self.weight("mm.input_projection.weight", WIDTH, self.output)
        self.add_tensor("mm.soft_emb_norm.weight", np.ones(WIDTH, np.float32))

    def ears(self):
        self.encoder("audio", "qwen2a", 1500, num_mel_bins=128)
        for index, channels in enumerate((128, WIDTH), 1):
            self.weight(f"a.conv1d.{index}.weight", WIDTH, channels, 3, kind=np.float16)
            self.add_tensor(f"a.conv1d.{index}.bias", np.zeros((WIDTH, 1), np.float32))
        self.linear("mm.a.fc", self.output, WIDTH)


def projector(output, *parts):
    """For a model of this width. The parts are qwen or gemma, which see, and ears."""

    def make(path):
        writer = _Writer(path, output)
        for part in parts:
            getattr(writer, part)()
        writer.write_header_to_file()
        writer.write_kv_data_to_file()
        writer.write_tensors_to_file()
        writer.close()

    return files.cached(f"mmproj-{output}-{'-'.join(parts)}-{_RECIPE}.gguf", make)
