"""Passes arrays to and from llama.cpp without copying them."""

import ctypes
from typing import Any

import numpy as np
from numpy.typing import NDArray

from appliance.engine.kv_cache import State


def array_at(pointer: Any, rows: int, width: int, kind: Any = np.float32) -> NDArray[Any]:
    """llama.cpp's own buffer, of values that take four bytes."""
    address = ctypes.cast(pointer, ctypes.c_void_p).value or 0
    data: Any = (ctypes.c_uint32 * (rows * width)).from_address(address)
    return np.frombuffer(data, kind).reshape(rows, width)


def floats_of(array: NDArray[np.float32]) -> Any:
    return ctypes.pointer(ctypes.c_float.from_buffer(array.data))


def bytes_of(state: State) -> tuple[Any, int]:
    return ctypes.pointer(ctypes.c_uint8.from_buffer(state)), len(state)
