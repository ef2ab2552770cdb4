"""Starts llama.cpp, and routes its log to ours."""

import ctypes
import functools
import logging
import multiprocessing
import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from pathlib import Path

import llama_cpp

from appliance.engine.llama import aborts, kernels
from appliance.engine.llama.gpu import backends
from appliance.errors import ApplianceError
from appliance.system import processes
from appliance.system.files import retry_if_locked

log = logging.getLogger("llama.cpp")

ENGINE_VERSION = llama_cpp.__version__

_starting = threading.Lock()
_INFO, _WARNING, _ERROR = 2, 3, 4
_listening = threading.local()
_LOST = re.compile("ggml_vulkan: device lost|ErrorDeviceLost")  # CUDA aborts instead

device_lost = threading.Event()


@llama_cpp.llama_log_callback  # type: ignore[untyped-decorator]
def on_log(level: int, text: bytes, _user_data: object) -> None:
    if level in (_INFO, _WARNING, _ERROR) and (line := text.decode(errors="replace").strip()):
        log.info("%s", line)
        if level == _ERROR:
            getattr(_listening, "errors", []).append(line)
            if _LOST.search(line):
                device_lost.set()


@functools.cache
def _start() -> None:
    llama_cpp.llama_log_set(on_log, ctypes.c_void_p())
    aborts.listen()
    backends.load_without_gpus()
    llama_cpp.llama_backend_init()
    kernels.use("auto")
    log.info("%s", system_info())


def start() -> None:
    """Safe to call again. No GPU is opened until `devices` is asked for them."""
    with _starting:
        _start()


def use_kernels(wanted: str) -> kernels.Kernels:
    """Applies the `cpu_kernels` setting."""
    start()
    chosen = kernels.use(wanted)
    log.info("CPU kernels: %s", chosen)
    return chosen


@contextmanager
def native_errors() -> Iterator[list[str]]:
    """Collect this thread's error lines: llama.cpp reports why a call failed nowhere else."""
    start()
    errors: list[str] = []
    _listening.errors = errors
    try:
        yield errors
    finally:
        del _listening.errors


def first_cause(errors: list[str]) -> str:
    return errors[0].splitlines()[0].split(": ", 1)[-1].rstrip(".") if errors else "llama.cpp gave no reason"


def native_path(path: Path) -> bytes:
    return os.fsencode(path)  # UTF-8 on Windows, which is what ggml expects there


def system_info() -> str:
    return llama_cpp.llama_print_system_info().decode().strip(" |")


def _quantize(source: Path, target: Path) -> str | None:
    """Returns why it failed."""
    params = llama_cpp.llama_model_quantize_default_params()
    params.ftype = llama_cpp.LLAMA_FTYPE_MOSTLY_Q8_0
    params.allow_requantize = True
    params.max_buf_size = 4 << 20  # the allocator would keep a large buffer for the life of the server
    with native_errors() as errors:
        if llama_cpp.llama_model_quantize(native_path(source), native_path(target), ctypes.pointer(params)):
            return first_cause(errors)
    return None


def _quantize_in_its_folder(source: Path, target: Path, parent: Connection) -> None:
    processes.prepare_child()
    os.chdir(target.parent)
    parent.send(_quantize(source, Path(target.name)))


def _quantize_in_child(source: Path, target: Path) -> str | None:
    """On Windows, the quantiser reads its output's path in the legacy code page, so it gets only a name."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    child = context.Process(target=_quantize_in_its_folder, args=(source.absolute(), target, theirs))
    child.start()
    theirs.close()
    try:
        return ours.recv()
    except (EOFError, OSError):
        return "the conversion crashed"
    finally:
        child.kill()
        child.join()


def convert_to_q8(source: Path, target: Path) -> None:
    draft = target.with_name(f"converting.{os.getpid()}.part")
    try:
        if cause := (_quantize if str(draft).isascii() else _quantize_in_child)(source, draft):
            raise ApplianceError(f"Cannot write {target}: {cause}.")
        if not target.exists():  # another server may have made it meanwhile, and loaded it
            retry_if_locked(draft.replace, target)
    finally:
        retry_if_locked(draft.unlink, missing_ok=True)
