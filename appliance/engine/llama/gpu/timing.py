"""Times a device through ggml's own back-end API, so the same code serves the CPU, CUDA, Vulkan and RPC."""

import ctypes
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from appliance.engine.llama.drivers import cards
from appliance.engine.llama.drivers.backends import ggml
from appliance.engine.llama.drivers.cards import Card
from appliance.engine.llama.drivers.device import Device, cpu_buffer_type
from appliance.engine.llama.gpu import child_probe, selection
from appliance.engine.rates import Rates
from appliance.errors import ApplianceError

_POINTER, _SIZE, _INT, _LONG = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int64
_F32, _Q8_0 = 0, 8
_WIDTH, _MIN_ROWS, _MAX_ROWS = 4096, 256, 8192  # a matrix is of a real model's size
_BEYOND_CACHES = 256 << 20  # a card has twice this, since some have a cache of 128 MB
_UPLOADED = 32 << 20
_FILLER = 0x33  # an ordinary number in every type: denormals are computed slowly
_PASS_SECONDS = 0.02
_WAKING_SECONDS = 0.15  # an idle card and its link are slow at first
_PASSES, _LONG_ENOUGH_SECONDS = 3, 0.25
_SLOW_DEVICE = 10e9  # bytes a second, below which even the smallest matrix takes long for 512 tokens


class _ContextParameters(ctypes.Structure):
    _fields_ = (("size", _SIZE), ("buffer", _POINTER), ("no_alloc", ctypes.c_bool))


@contextmanager
def _owned(handle: int | None, free: str) -> Iterator[int]:
    if not handle:
        raise ApplianceError("there is no memory to spare")
    try:
        yield handle
    finally:
        ggml(free, None, _POINTER)(handle)


def _quickest(run: Callable[[], None], seconds: float) -> float:
    """The best pass, since whatever else is running only ever slows one."""
    run()  # drivers compile on first use
    times: list[float] = []
    while sum(times) < (_LONG_ENOUGH_SECONDS if len(times) < _PASSES else seconds):
        started = time.perf_counter()
        run()
        times.append(time.perf_counter() - started)
    return min(times)


class _Bench:
    """Tensors on a back end, which are freed with the stack."""

    def __init__(self, stack: ExitStack, backend: int) -> None:
        self._stack, self._backend = stack, backend
        context = ggml("ggml_init", _POINTER, _ContextParameters)(_ContextParameters(1 << 20, None, True))
        self.context = stack.enter_context(_owned(context, "ggml_free"))

    def matrix(self, kind: int, width: int, rows: int) -> int:
        return ggml("ggml_new_tensor_2d", _POINTER, _POINTER, _INT, _LONG, _LONG)(
            self.context, kind, width, rows
        )

    def fill(self, buffer: int | None) -> int:
        held = self._stack.enter_context(_owned(buffer, "ggml_backend_buffer_free"))
        ggml("ggml_backend_buffer_clear", None, _POINTER, ctypes.c_uint8)(held, _FILLER)
        return held

    def allocate(self) -> None:
        self.fill(
            ggml("ggml_backend_alloc_ctx_tensors", _POINTER, _POINTER, _POINTER)(self.context, self._backend)
        )


def _rows_a_second(backend: int, kind: int, rows: int, tokens: int, seconds: float) -> float:
    with ExitStack() as stack:
        bench, count = _Bench(stack, backend), -(-rows // _MAX_ROWS)
        rows = rows // count // _MIN_ROWS * _MIN_ROWS
        graph, inputs = (
            ggml("ggml_new_graph", _POINTER, _POINTER)(bench.context),
            bench.matrix(_F32, _WIDTH, tokens),
        )
        for _ in range(count):
            product = ggml("ggml_mul_mat", _POINTER, _POINTER, _POINTER, _POINTER)(
                bench.context, bench.matrix(kind, _WIDTH, rows), inputs
            )
            ggml("ggml_build_forward_expand", None, _POINTER, _POINTER)(graph, product)
        if not ggml("ggml_backend_supports_op", ctypes.c_bool, _POINTER, _POINTER)(backend, product):
            raise ApplianceError("it cannot multiply weights of this type")
        bench.allocate()

        def run() -> None:
            if ggml("ggml_backend_graph_compute", _INT, _POINTER, _POINTER)(backend, graph):
                raise ApplianceError("it failed to compute")
            _wait_for(product)

        return count * rows / _quickest(run, seconds)


def _wait_for(tensor: int) -> None:
    """RPC answers before it has done the work, but not before it can give the result."""
    get = ggml("ggml_backend_tensor_get", None, _POINTER, _POINTER, _SIZE, _SIZE)
    get(tensor, ctypes.create_string_buffer(4), 0, 4)


def _at_full_size(backend: int, kind: int, max_rows: int, tokens: int, seconds: float) -> float:
    """A slow device is given less, so that none takes long."""
    rows, rate = 0, _MIN_ROWS / _PASS_SECONDS
    while (more := min(round(rate * _PASS_SECONDS), max_rows)) >= 2 * rows or rows < more == max_rows:
        rows = more
        rate = _rows_a_second(backend, kind, rows, tokens, seconds if rows == max_rows else 0)
    return rate


def _upload_rate(backend: int, source_type: int, seconds: float) -> float:
    with ExitStack() as stack:
        bench = _Bench(stack, backend)
        target = bench.matrix(_F32, _UPLOADED // 4, 1)
        bench.allocate()
        source = bench.fill(
            ggml("ggml_backend_buft_alloc_buffer", _POINTER, _POINTER, _SIZE)(source_type, _UPLOADED)
        )
        data = ggml("ggml_backend_buffer_get_base", _POINTER, _POINTER)(source)

        def run() -> None:
            send = ggml("ggml_backend_tensor_set_async", None, _POINTER, _POINTER, _POINTER, _SIZE, _SIZE)
            send(backend, target, data, 0, _UPLOADED)
            ggml("ggml_backend_synchronize", None, _POINTER)(backend)
            _wait_for(target)

        return _UPLOADED / _quickest(run, seconds)


def _set_threads(device: Device, backend: int, threads: int) -> None:
    family = ggml("ggml_backend_dev_backend_reg", _POINTER, _POINTER)(device.handle)
    find = ggml("ggml_backend_reg_get_proc_address", _POINTER, _POINTER, ctypes.c_char_p)
    ctypes.CFUNCTYPE(None, _POINTER, _INT)(find(family, b"ggml_backend_set_n_threads"))(backend, threads)


def _time_here(device: Device, threads: int, weight_type: int | None) -> Rates:
    read, multiplied = (_F32, _Q8_0) if weight_type is None else (weight_type, weight_type)
    row_bytes, is_cpu = ggml("ggml_row_size", _SIZE, _INT, _LONG)(read, _WIDTH), device.kind == "cpu"
    seconds = 0 if is_cpu else _WAKING_SECONDS
    started = ggml("ggml_backend_dev_init", _POINTER, _POINTER, ctypes.c_char_p)(device.handle, None)
    with _owned(started, "ggml_backend_free") as backend:
        if is_cpu:
            _set_threads(device, backend, threads)
        max_rows = _BEYOND_CACHES * (1 if is_cpu else 2) // row_bytes
        bandwidth = row_bytes * _at_full_size(backend, read, max_rows, 1, seconds)
        tokens = 64 if is_cpu or bandwidth < _SLOW_DEVICE else 512
        multiply_adds = _WIDTH * tokens * _at_full_size(backend, multiplied, _MAX_ROWS, tokens, seconds)
        if is_cpu:
            return Rates(bandwidth, multiply_adds)
        mapped = _upload_rate(backend, cpu_buffer_type(), seconds)
        pinned = ggml("ggml_backend_dev_host_buffer_type", _POINTER, _POINTER)(device.handle)
        return Rates(
            bandwidth, multiply_adds, _upload_rate(backend, pinned, seconds) if pinned else mapped, mapped
        )


def _time_card(_send: object, card: Card, siblings: list[Card]) -> Rates:
    return _time_here(Device.of(card, cards.open_all(siblings, [card.name])[card.name]), 1, None)


def time_device(device: Device, threads: int, weight_type: int | None = None) -> Rates:
    """With weights of ggml's type of this number. With none it reads floats, at the pace of memory.

    A card is timed in a child process, so that this one need not have opened its driver.
    """
    if not (card := device.card):
        return _time_here(device, threads, weight_type)
    siblings = [each for each in selection.last_choice().cards if each.backend == card.backend] or [card]
    outcome = child_probe.in_child(child_probe.STEP_SECONDS, _time_card, card, siblings)
    if isinstance(outcome, Rates):
        return outcome
    raise ApplianceError(outcome.cause or f"its trial ended as {outcome.kind}")
