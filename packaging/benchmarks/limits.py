"""How fast a model could run, were reading and multiplying all that there was to do."""

import ctypes
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import gguf
import numpy as np

from appliance.bench.survey import Survey
from appliance.engine.fit.traffic import RAM
from appliance.engine.llama import kernels
from appliance.engine.rates import Rates
from appliance.system.cores import default_threads
from benchmarks.rows import Row

READ_BYTES = 512 << 20  # by each thread: far more than a cache holds


def _best_rate(work: Callable[[int], int]) -> float:
    rates = []
    with ThreadPoolExecutor(default_threads()) as threads:
        for _ in range(8):
            started = time.perf_counter()
            rates.append(sum(threads.map(work, range(default_threads()))) / (time.perf_counter() - started))
    return max(rates)


def _cpu_peaks(rates: Rates) -> Rates:
    """Reading alone, and multiplying in registers. The fit's rates are those of the kernels being judged."""
    library = ctypes.CDLL(str(kernels.library_path()))
    library.appliance_kernels_multiply.restype = ctypes.c_int64
    memory = np.ones((default_threads(), READ_BYTES), np.uint8)

    def read(thread: int) -> int:
        library.appliance_kernels_read(memory[thread].ctypes, ctypes.c_size_t(READ_BYTES))
        return READ_BYTES

    multiply_adds = _best_rate(lambda _: library.appliance_kernels_multiply(4_000_000))
    return replace(rates, bandwidth=_best_rate(read), multiply_adds=multiply_adds)


class Limits:
    """Of a model that is all on one card, or all on the CPU."""

    def __init__(self, survey: Survey, model: Path) -> None:
        name = next(iter(survey.placement.layers), RAM)
        part = survey.parts[name]
        if name == RAM and survey.kernels.target:
            part = replace(part, rates=_cpu_peaks(part.rates), measured=True)
        self._survey, self._rates = replace(survey, parts=survey.parts | {name: part}), part.rates
        trunk = tuple(f"blk.{index}." for index in range(len(survey.footprint.trunk)))
        self._weights = sum(  # that a token is multiplied by, but for the output's
            math.prod(map(int, tensor.shape))
            * (survey.footprint.active_share if "_exps." in tensor.name else 1)
            for tensor in gguf.GGUFReader(model).tensors
            if tensor.name.startswith(trunk)
        )

    def __str__(self) -> str:
        if not self._survey.is_measured:
            return "unknown, as the device could not be measured"
        read, multiplied = self._rates.bandwidth / 1e9, self._rates.multiply_adds / 1e9
        return f"{read:,.1f} GB/s and {multiplied:,.0f} G multiply-adds/s"

    def share(self, row: Row, tokens_per_second: float) -> str:
        if not (tokens := row.workload.streams or row.prompt) or not self._survey.is_measured:
            return ""
        reading = sum(self._survey.reading_seconds(tokens, tokens * row.depth).values())
        multiplying = tokens * self._weights / self._rates.multiply_adds
        return f"{tokens_per_second / tokens * max(reading, multiplying):.0%}"
