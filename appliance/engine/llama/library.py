"""Starts llama.cpp, and routes its log to ours."""

import ctypes
import functools
import logging
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import llama_cpp
import psutil
from llama_cpp._ctypes_extensions import load_shared_library

from appliance.errors import ApplianceError

log = logging.getLogger("llama.cpp")

LIBRARY_FOLDER = Path(os.environ.get("LLAMA_CPP_LIB_PATH") or Path(llama_cpp.__file__).with_name("lib"))

_INFO, _WARNING, _ERROR = 2, 3, 4
_listening = threading.local()


@llama_cpp.llama_log_callback  # type: ignore[untyped-decorator]
def _on_log(level: int, text: bytes, _user_data: object) -> None:
    if level in (_INFO, _WARNING, _ERROR) and (line := text.decode(errors="replace").strip()):
        log.info("%s", line)
        if level == _ERROR:
            getattr(_listening, "errors", []).append(line)


@functools.cache
def ggml(name: str, result: Any, *arguments: Any) -> Any:
    # Through llama first: a wheel's libggml.so is a second copy, with a registry of its own. Only Windows,
    # where there is one copy, does not look through a library's dependencies.
    for library in ("llama", "ggml", "ggml-base"):
        if function := getattr(load_shared_library(library, LIBRARY_FOLDER), name, None):
            function.restype, function.argtypes = result, arguments
            return function
    raise ApplianceError(
        f"The engine's libraries lack {name}. Install llama-cpp-python {llama_cpp.__version__} again."
    )


@functools.cache
def start() -> None:
    llama_cpp.llama_log_set(_on_log, ctypes.c_void_p())
    # A portable build has its back ends as files. By itself, ggml would look beside Python and in the
    # current folder, where it would run any library of the right name.
    if not ggml("ggml_backend_reg_count", ctypes.c_size_t)():
        ggml("ggml_backend_load_all_from_path", None, ctypes.c_char_p)(native_path(LIBRARY_FOLDER))
    llama_cpp.llama_backend_init()
    log.info("%s", system_info())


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


def default_threads() -> int:
    """Physical cores: ggml's threads wait for each other, so sharing a core slows them all."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(psutil.cpu_count(logical=False) or allowed, allowed)


def convert_to_q8(source: Path, target: Path) -> None:
    params = llama_cpp.llama_model_quantize_default_params()
    params.ftype = llama_cpp.LLAMA_FTYPE_MOSTLY_Q8_0
    params.allow_requantize = True
    params.max_buf_size = 4 << 20  # the allocator would keep a large buffer for the life of the server
    draft = target.with_name(f"{target.name}.{os.getpid()}.part")
    try:
        with native_errors() as errors:
            if llama_cpp.llama_model_quantize(
                native_path(source), native_path(draft), ctypes.pointer(params)
            ):
                raise ApplianceError(f"Cannot write {target}: {first_cause(errors)}.")
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
