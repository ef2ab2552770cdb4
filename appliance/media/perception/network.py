"""Loads ONNX networks, and keeps the last few loaded."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from appliance.errors import Unavailable
from appliance.media.onnx_sessions import open_session

Floats = NDArray[np.floating[Any]]


class Network:
    def __init__(self, session: Any) -> None:
        self._session = session
        # An axis whose length is free has a name or None.
        self.inputs: dict[str, list[int | str | None]] = {i.name: i.shape for i in session.get_inputs()}
        self.outputs: list[str] = [output.name for output in session.get_outputs()]
        self.metadata: dict[str, str] = session.get_modelmeta().custom_metadata_map
        self._halves = {i.name for i in session.get_inputs() if i.type == "tensor(float16)"}

    def run(self, inputs: dict[str, Floats]) -> dict[str, Floats]:
        feed = {
            name: np.ascontiguousarray(value, np.float16 if name in self._halves else np.float32)
            for name, value in inputs.items()
        }
        values = self._session.run(None, feed)
        return {name: np.asarray(value, np.float32) for name, value in zip(self.outputs, values, strict=True)}


def load_network(path: Path, threads: int | None) -> Network:
    if not path.is_file():
        raise Unavailable(f"The network {path.name} is not installed.")
    status = path.stat()
    return _load(path, threads, (status.st_size, status.st_mtime_ns))


@functools.lru_cache(maxsize=3)  # a detector, an encoder and a decoder
def _load(path: Path, threads: int | None, _version: tuple[int, int]) -> Network:
    return Network(open_session(path, threads))
