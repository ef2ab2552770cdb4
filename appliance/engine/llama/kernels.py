"""Puts our own CPU kernels, from the library that kernels/ builds, in place of ggml's."""

import ctypes
import functools
import importlib.util
import itertools
import os
import platform
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from appliance.engine.llama import FOLDER
from appliance.engine.llama.drivers.backends import ggml
from appliance.models.gguf_header import read_header

LIBRARY_VARIABLE = "APPLIANCE_KERNELS_LIBRARY"
_POINTER, _SIZE = ctypes.c_void_p, ctypes.c_size_t
_CPU_DEVICE = 0


@dataclass(frozen=True)
class Kernels:
    target: str | None = None  # an instruction set; None means ggml's own kernels
    why_not: str = ""

    def __str__(self) -> str:
        return f"Appliance's, for {self.target}" if self.target else f"llama.cpp's, as {self.why_not}"


class _Unusable(Exception):
    pass


def library_path() -> Path | None:
    if chosen := os.environ.get(LIBRARY_VARIABLE):
        return Path(chosen)
    package = importlib.util.find_spec("appliance_kernels")
    folders = [FOLDER, *map(Path, (package and package.submodule_search_locations) or [])]
    return next((path for folder in folders for path in folder.glob("appliance-kernels.*")), None)


@functools.cache
def _library() -> ctypes.CDLL:
    if platform.machine().lower() not in ("x86_64", "amd64"):
        raise _Unusable("Appliance's are for x86-64 CPUs")
    if not (path := library_path()):
        raise _Unusable("Appliance's are not installed; see CPU kernels in the manual")
    try:
        library = ctypes.CDLL(str(path))
    except OSError as error:
        raise _Unusable(f"Appliance's cannot be loaded: {error}") from None
    if not hasattr(library, "appliance_kernels_cover"):
        raise _Unusable("Appliance's are from an older version; install them again")
    library.appliance_kernels_cover.restype = ctypes.c_bool
    library.appliance_kernels_target.restype = ctypes.c_char_p
    library.appliance_kernels_fit.restype = ctypes.c_bool
    library.appliance_kernels_use.restype = None
    op_name = ggml("ggml_op_name", ctypes.c_char_p, ctypes.c_int)
    traits = ggml("ggml_get_type_traits", _POINTER, ctypes.c_int)  # its dequantizers give the codebooks
    if not library.appliance_kernels_fit(op_name, _SIZE(ggml("ggml_tensor_overhead", _SIZE)()), traits):
        raise _Unusable("Appliance's were made for another version of it")
    return library


def targets() -> list[str]:
    """The instruction sets that this CPU can run, the fastest first."""
    names = (_library().appliance_kernels_target(_SIZE(index)) for index in itertools.count())
    return [name.decode() for name in itertools.takewhile(bool, names)]


@functools.cache
def covers(ggml_type: int) -> bool:
    """Whether ours can multiply weights of this type on this PC, whatever `cpu_kernels` is set to."""
    try:
        return bool(_library().appliance_kernels_cover(int(ggml_type)))
    except _Unusable:
        return False


def covered_share(files: Iterable[Path]) -> float:
    """Of the bytes of the tensors in a model's GGUF files."""
    sizes: Counter[bool] = Counter()
    for header in map(read_header, files):
        for name, size in header.tensor_bytes.items():
            sizes[covers(header.tensor_types[name])] += size
    return sizes[True] / max(sizes.total(), 1)


def use(wanted: str) -> Kernels:
    """For the models that are loaded from now on. `wanted` is auto, off or an instruction set.

    ggml's back ends must have been loaded.
    """
    try:
        available = targets()
    except _Unusable as reason:
        return Kernels(why_not=str(reason))
    target = next((name for name in available if wanted in ("auto", name)), None)
    if not (device := ggml("ggml_backend_dev_by_type", _POINTER, ctypes.c_int)(_CPU_DEVICE)):
        return Kernels(why_not="it has no CPU back end")
    index = available.index(target) if target else len(available)
    _library().appliance_kernels_use(_POINTER(device), _SIZE(index))
    if target:
        return Kernels(target)
    lacking = "AVX2" if wanted == "auto" else wanted
    return Kernels(why_not='cpu_kernels is "off"' if wanted == "off" else f"this CPU lacks {lacking}")
