"""Starts llama.cpp, and routes its log to ours."""

import ctypes
import functools
import logging
import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import llama_cpp

from appliance.engine.llama import aborts, kernels
from appliance.engine.llama.drivers import backends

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
