"""How fast this machine could run a model, were reading and multiplying all that it had to do."""

import ctypes
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import gguf
import numpy as np

from appliance.engine.cores import default_threads
from appliance.engine.llama import kernels

READ_BYTES = 512 << 20  # by each thread: far more than a cache holds


@dataclass(frozen=True)
class Limits:
    bytes_per_second: float
    multiplies_per_second: float

    def __str__(self) -> str:
        read, multiplied = self.bytes_per_second / 1e9, self.multiplies_per_second / 1e9
        return f"{read:.1f} GB/s and {multiplied:.0f} G multiply-adds/s"


def _best_rate(work: Callable[[int], int]) -> float:
    rates = []
    with ThreadPoolExecutor(default_threads()) as threads:
        for _ in range(8):
            started = time.perf_counter()
            rates.append(sum(threads.map(work, range(default_threads()))) / (time.perf_counter() - started))
    return max(rates)


def measure() -> Limits:
    library = ctypes.CDLL(str(kernels.library_path()))
    library.appliance_kernels_multiply.restype = ctypes.c_int64
    memory = np.ones((default_threads(), READ_BYTES), np.uint8)

    def read(thread: int) -> int:
        library.appliance_kernels_read(memory[thread].ctypes, ctypes.c_size_t(READ_BYTES))
        return READ_BYTES

    return Limits(_best_rate(read), _best_rate(lambda _: library.appliance_kernels_multiply(4_000_000)))


class Costs:
    """Of a step of one model."""

    def __init__(self, path: Path) -> None:
        reader = gguf.GGUFReader(path)
        self._settings = {name.partition(".")[2]: field for name, field in reader.fields.items()}
        self._tensors = {tensor.name: tensor for tensor in reader.tensors}
        embeddings = self._tensors.pop("token_embd.weight")
        self._output = self._tensors.pop("output.weight", embeddings)

    def _setting(self, name: str) -> int:
        return int(self._settings[name].contents())

    def seconds(self, limits: Limits, tokens: int, outputs: int, depth: int) -> float:
        """Each output belongs to a sequence of its own, with `depth` earlier tokens in 16 bits."""
        read, multiplies = float(self._output.n_bytes), float(outputs * self._output.n_elements)
        for name, tensor in self._tensors.items():
            share = 1.0
            if "_exps." in name:
                share = self._setting("expert_used_count") / self._setting("expert_count")
            read += tensor.n_bytes * (1 - (1 - share) ** tokens)
            multiplies += tensor.n_elements * share * tokens
            if name.endswith(("attn_k.weight", "attn_v.weight")):
                read += 2 * int(tensor.shape[1]) * depth * outputs
        return max(read / limits.bytes_per_second, multiplies / limits.multiplies_per_second)
