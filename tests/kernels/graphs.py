"""Small ggml graphs, run on its CPU back end with our kernels or with its own."""

import ctypes
import enum
from contextlib import contextmanager
from ctypes import c_bool, c_float, c_int, c_int64, c_size_t, c_void_p

import gguf
import numpy as np

from appliance.engine.llama import kernels, runtime
from appliance.engine.llama.drivers.backends import ggml

# The gguf package does not know Q2_0 yet.
Type = enum.IntEnum("Type", {kind.name: kind.value for kind in gguf.GGMLQuantizationType} | {"Q2_0": 42})
_PLAIN = {np.dtype("f4"): Type.F32, np.dtype("f2"): Type.F16, np.dtype("i4"): Type.I32}


class Tensor(ctypes.Structure):
    _fields_ = (
        ("type", c_int),
        ("buffer", c_void_p),
        ("ne", c_int64 * 4),
        ("nb", c_size_t * 4),
        ("op", c_int * 18),
        ("src", c_void_p * 10),
        ("view_src", c_void_p),
        ("view_offs", c_size_t),
        ("data", c_void_p),
    )


class _Parameters(ctypes.Structure):
    _fields_ = (("size", c_size_t), ("buffer", c_void_p), ("no_alloc", c_bool))


def call(name, result, *arguments):
    def kind(argument):
        return c_float if isinstance(argument, float) else c_int64 if isinstance(argument, int) else None

    return ggml(name, result, *(kind(argument) or c_void_p for argument in arguments))(*arguments)


def cpu_function(name, *signature):
    registry = c_void_p(call("ggml_backend_reg_by_name", c_void_p, b"CPU"))
    address = call("ggml_backend_reg_get_proc_address", c_void_p, registry, name.encode())
    return ctypes.CFUNCTYPE(*signature)(address)


def block_of(kind):
    """Its weights and its bytes."""
    return call("ggml_blck_size", c_int64, int(kind)), call("ggml_type_size", c_size_t, int(kind))


def targets():
    runtime.start()
    return kernels.targets()


@contextmanager
def using(target):
    runtime.start()
    try:
        assert (kernels.use(target).target or "off") == target
        yield
    finally:
        kernels.use("auto")


def dequantize(kind, blocks):
    """By ggml's reference code."""
    weights, size = block_of(kind)
    values = np.empty((*blocks.shape[:-1], blocks.shape[-1] // size * weights), np.float32)
    floats = {Type.F16: "ggml_fp16_to_fp32_row", Type.BF16: "ggml_bf16_to_fp32_row"}
    name = floats.get(kind, f"dequantize_row_{kind.name.lower().replace('_k', '_K')}")
    call(name, None, blocks.ctypes, values.ctypes, values.size)
    return values


class Graph:
    """Each tensor has an allocation of just its size, so that AddressSanitizer sees any access beyond it."""

    def __init__(self):
        runtime.start()
        self.context = c_void_p(ggml("ggml_init", c_void_p, _Parameters)(_Parameters(1 << 20, None, True)))
        self.memory = {}

    def __del__(self):
        call("ggml_free", None, self.context)

    def op(self, name, *arguments):
        tensor = call(f"ggml_{name}", ctypes.POINTER(Tensor), self.context, *arguments)
        if not tensor[0].view_src:
            memory = np.full(call("ggml_nbytes", c_size_t, tensor), 0xFF, np.uint8)  # as floats, NaNs
            tensor[0].data = memory.ctypes.data
            self.memory[tensor[0].data] = memory
        return tensor

    def tensor(self, array, kind=None):
        kind = kind or _PLAIN[array.dtype]
        weights, size = block_of(kind)
        extents = [array.shape[-1] * array.itemsize // size * weights, *array.shape[-2::-1], 1, 1, 1]
        tensor = self.op("new_tensor_4d", int(kind), *extents[:4])
        self.memory[tensor[0].data][:] = np.frombuffer(array.tobytes(), np.uint8)
        return tensor

    def value(self, tensor):
        return self.memory[tensor[0].data].view(np.float32).reshape(tensor[0].ne[::-1])

    @contextmanager
    def runner(self, target, *outputs, threads=2):
        """A function that computes them."""
        graph = c_void_p(call("ggml_new_graph", c_void_p, self.context))
        for output in outputs:
            call("ggml_build_forward_expand", None, graph, output)
        with using(target):
            backend = c_void_p(call("ggml_backend_init_by_type", c_void_p, 0, None))
        cpu_function("ggml_backend_set_n_threads", None, c_void_p, c_int)(backend, threads)

        def compute():
            assert call("ggml_backend_graph_compute", c_int, backend, graph) == 0

        try:
            yield compute
        finally:
            call("ggml_backend_free", None, backend)

    def run(self, target, *outputs, threads=2):
        with self.runner(target, *outputs, threads=threads) as compute:
            compute()
