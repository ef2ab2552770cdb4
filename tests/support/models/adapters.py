"""LoRA adapters with random weights, and a model with them merged in."""

import shutil

import gguf
import numpy as np

RANK, ALPHA = 4, 8
_ADAPTED = ("attn_q.weight", "attn_k.weight", "attn_v.weight", "ffn_down.weight")


def _factors(reader, seed):
    random = np.random.default_rng(seed)
    for tensor in reader.tensors:
        if tensor.name.endswith(_ADAPTED):
            columns, rows = map(int, tensor.shape)
            down = random.standard_normal((RANK, columns), np.float32) / np.float32(columns**0.5)
            yield tensor, down, random.standard_normal((rows, RANK), np.float32) / 8


def write_adapter(path, model, seed=0):
    reader = gguf.GGUFReader(model)
    writer = gguf.GGUFWriter(path, reader.fields["general.architecture"].contents())
    writer.add_type("adapter")
    writer.add_string("adapter.type", "lora")
    writer.add_float32("adapter.lora.alpha", ALPHA)
    for tensor, down, up in _factors(reader, seed):
        writer.add_tensor(f"{tensor.name}.lora_a", down)
        writer.add_tensor(f"{tensor.name}.lora_b", up)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path


def write_merged(path, model, scales):
    """`scales` are by each adapter's seed. The model must not be quantized."""
    shutil.copy(model, path)
    reader = gguf.GGUFReader(path, "r+")
    for seed, scale in scales.items():
        for tensor, down, up in _factors(reader, seed):
            tensor.data[:] += scale * ALPHA / RANK * up @ down
    reader.data.flush()
    return path
