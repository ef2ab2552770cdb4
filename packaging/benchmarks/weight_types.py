"""Times a matrix product with each type of weights that our kernels cover, against ggml's, on one thread."""

import argparse
import ctypes
import importlib
import itertools
import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from ctypes import POINTER, c_bool, c_size_t, c_void_p
from typing import Any

import numpy as np

from appliance.engine.llama import kernels, runtime
from bootstrap.native import ROOT

sys.path.insert(0, str(ROOT))  # the tests make the weights and the graphs
graphs, random_weights = (importlib.import_module(f"tests.kernels.{name}") for name in ("graphs", "weights"))
call = graphs.call

DEPTH, ROWS = 2048, 2048
# A few columns wait for memory, so their weights are repeated until no cache holds them.
MIN_BYTES = {1: 128 << 20, 4: 128 << 20, 128: 1}


def _special_buffer_types() -> Iterator[c_void_p]:
    device = call("ggml_backend_dev_by_type", c_void_p, 0)
    kinds = graphs.cpu_function("ggml_backend_dev_get_extra_bufts", POINTER(c_void_p), c_void_p)(device)
    return map(c_void_p, itertools.takewhile(bool, (kinds[i] for i in itertools.count())))


@contextmanager
def _repacked(graph: Any, weights: np.ndarray, kind: int, inputs: Any) -> Iterator[Any]:
    """The product as llama.cpp would load it, or None if it leaves this type as the file has it."""
    kernels.use("off")
    device = c_void_p(call("ggml_backend_dev_by_type", c_void_p, 0))
    for buffer_type in _special_buffer_types():
        tensor = c_void_p(call("ggml_new_tensor_2d", c_void_p, graph.context, kind, DEPTH, len(weights)))
        size = call("ggml_backend_buft_get_alloc_size", c_size_t, buffer_type, tensor)
        buffer = c_void_p(call("ggml_backend_buft_alloc_buffer", c_void_p, buffer_type, size))
        try:
            base = c_void_p(call("ggml_backend_buffer_get_base", c_void_p, buffer))
            call("ggml_backend_tensor_alloc", ctypes.c_int, buffer, tensor, base)
            product = graph.op("mul_mat", tensor, inputs)
            if call("ggml_backend_dev_supports_op", c_bool, device, product):
                call("ggml_backend_tensor_set", None, tensor, weights.ctypes, 0, weights.nbytes)
                yield product
                return
        finally:
            call("ggml_backend_buffer_free", None, buffer)
    yield None


def _cells(kind: int, target: str, runs: int) -> Iterator[str]:
    random = np.random.default_rng(0)
    some = random_weights.weights_of(random, kind, (ROWS,), DEPTH)
    for width, min_bytes in MIN_BYTES.items():
        weights, graph = np.tile(some, (math.ceil(min_bytes / some.nbytes), 1)), graphs.Graph()
        inputs = graph.tensor(random.normal(size=(width, DEPTH)).astype(np.float32))
        product = graph.op("mul_mat", graph.tensor(weights, kind), inputs)
        with ExitStack() as stack:
            repacked = stack.enter_context(_repacked(graph, weights, kind, inputs))
            sides = [(target, product), ("off", product), *([("off", repacked)] if repacked else [])]
            computes = [stack.enter_context(graph.runner(*side, threads=1)) for side in sides]
            ours, *theirs = np.median([[_seconds(each) for each in computes] for _ in range(runs)], 0)
        yield f"{len(weights) * DEPTH * width / ours / 1e9:.0f}"
        yield f"{min(theirs) / ours:.2f}x"


def _seconds(work: Callable[[], None]) -> float:
    started = time.thread_time()
    work()
    return time.thread_time() - started


def main() -> None:
    runtime.start()
    covered = [kind.name for kind in graphs.Type if kernels.covers(kind)]
    parser = argparse.ArgumentParser(prog="benchmark.py types", description=__doc__)
    parser.add_argument("only", nargs="*", help=f"any of {', '.join(covered)}; all unless given")
    parser.add_argument("--runs", type=int, default=7)
    parser.add_argument("--kernels", default="auto", help="Appliance's cpu_kernels setting")
    options = parser.parse_args()
    chosen = kernels.use(options.kernels)
    if not chosen.target:
        parser.error(f"the kernels would be {chosen}")
    if unknown := set(options.only) - set(covered):
        parser.error(f"the kernels do not cover {min(unknown)}")
    print(f"One thread, median of {options.runs} runs\n{runtime.system_info()}\nKernels: {chosen}\n")
    headings = ["Type", *(cell for width in MIN_BYTES for cell in (f"Width {width}", "To ggml"))]
    print(f"| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    for name in options.only or covered:
        print(
            f"| {name} | {' | '.join(_cells(graphs.Type[name], chosen.target, options.runs))} |", flush=True
        )
    print("\nSpeeds are in G multiply-adds a second. ggml's is its best, with its weights repacked or not.")
    print("F16 and BF16 are left to ggml beyond width 4, so there both sides run the same code.")


if __name__ == "__main__":
    main()
