"""Reads a safetensors file."""

import json
import math

import numpy as np


def read_tensors(path):
    """Those of 32-bit floats, by name."""
    data = path.read_bytes()
    start = 8 + int.from_bytes(data[:8], "little")
    return {
        name: np.frombuffer(
            data, np.float32, math.prod(about["shape"]), start + about["data_offsets"][0]
        ).reshape(about["shape"])
        for name, about in json.loads(data[8:start]).items()
        if about.get("dtype") == "F32"
    }
