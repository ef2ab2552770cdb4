"""Loads ggml's back ends one by one, so that a process opens only the drivers that it is to use."""

import ctypes
import functools
import re
import sys
from pathlib import Path
from typing import Any

import llama_cpp  # noqa: F401  (it loads the libraries)

from appliance.engine.llama import FOLDER
from appliance.errors import ApplianceError
from appliance.system.libraries import best_backend, open_library, register_backend

VULKAN = "Vulkan"
# The best first, each with its name in its module's file.
_GPU_BACKENDS = {"CUDA": "cuda", "ROCm": "hip", "MTL": "metal", "SYCL": "sycl", VULKAN: "vulkan"}
_OTHERS = {"CPU", "BLAS", "RPC"}
_POINTER, _SIZE, _TEXT = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_char_p


@functools.cache
def ggml(name: str, result: Any, *arguments: Any) -> Any:
    """One of ggml's functions, which llama-cpp-python does not bind."""
    # Through llama first: a wheel's libggml.so is a second copy, with a registry of its own. Only Windows,
    # where there is one copy, does not look through a library's dependencies.
    for library in ("llama", "ggml", "ggml-base"):
        if function := getattr(open_library(FOLDER, library), name, None):
            function.restype, function.argtypes = result, arguments
            return function
    raise ApplianceError(f"The engine's libraries in {FOLDER} lack {name}.")


def _modules(kind: str) -> list[Path]:
    suffix = "dll" if sys.platform == "win32" else "so"
    return sorted(
        path for path in FOLDER.iterdir() if re.fullmatch(rf"(lib)?ggml-{kind}[\w-]*\.{suffix}", path.name)
    )


def _registered() -> list[int]:
    count = ggml("ggml_backend_reg_count", _SIZE)()
    return [ggml("ggml_backend_reg_get", _POINTER, _SIZE)(index) for index in range(count)]


def names() -> list[str]:
    return [ggml("ggml_backend_reg_name", _TEXT, _POINTER)(backend).decode() for backend in _registered()]


def _register(module: Path) -> None:
    register_backend(ggml("ggml_backend_register", None, _POINTER), module)


def load_without_gpus() -> None:
    if not names():  # or the engine was linked with its back ends
        for module in (*_modules("blas"), *_modules("rpc"), best_backend(_modules("cpu"))):
            _register(module)


def for_gpus() -> list[str]:
    """Those that this engine has, the best first."""
    linked = [name for name in names() if name not in _OTHERS]
    known = [name for name, kind in _GPU_BACKENDS.items() if name in linked or _modules(kind)]
    return [*dict.fromkeys(known + linked)]


def build_of(name: str) -> str:
    """Changes when the back end is built anew."""
    modules = _modules(_GPU_BACKENDS.get(name, name.lower()))
    return " ".join(f"{module.stat().st_size} {module.stat().st_mtime_ns}" for module in modules)


def devices_of(backend: int) -> list[int]:
    count = ggml("ggml_backend_reg_dev_count", _SIZE, _POINTER)(backend)
    return [ggml("ggml_backend_reg_dev_get", _POINTER, _POINTER, _SIZE)(backend, at) for at in range(count)]


def load(name: str) -> list[int]:
    """Opens its driver, until the process ends, and returns its devices. An OSError says what is missing."""
    if name not in names():
        _register(_modules(_GPU_BACKENDS[name])[0])
    backend = ggml("ggml_backend_reg_by_name", _POINTER, _TEXT)(name.encode())
    return devices_of(backend) if backend else []
