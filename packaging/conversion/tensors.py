"""Reads a safetensors file."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Tensors = dict[str, NDArray[np.float32]]


def read_tensors(path: Path) -> Tensors:
    """Those of 32-bit and brain floats, by name, all as 32-bit ones."""
    data = memoryview(path.read_bytes())
    start = 8 + int.from_bytes(data[:8], "little")

    def values(about: dict[str, Any]) -> NDArray[np.float32]:
        stored: Any = data[start:][slice(*about["data_offsets"])]
        if about["dtype"] == "BF16":
            stored = np.frombuffer(stored, np.uint16).astype(np.uint32) << 16
        return np.frombuffer(stored, np.float32).reshape(about["shape"])

    return {
        name: values(about)
        for name, about in json.loads(bytes(data[8:start])).items()
        if about.get("dtype") in ("F32", "BF16")
    }
