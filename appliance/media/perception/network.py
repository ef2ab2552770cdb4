"""Loads ONNX networks, and keeps the last few loaded."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from appliance.errors import Unavailable

Floats = NDArray[np.floating[Any]]

# Those that the installed runtime has are used, in this order.
_PROVIDERS = ("CUDAExecutionProvider", "DmlExecutionProvider", "CPUExecutionProvider")
_ERRORS_ONLY = 3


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
    try:
        import onnxruntime
    except ImportError as error:
        raise Unavailable(
            'Predictions need ONNX Runtime: install the `detection` extra (pip install ".[detection]").'
        ) from error
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads or 0
    options.log_severity_level = _ERRORS_ONLY
    # Threads that spin while idle would take cores from the other network, and from chat.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    providers = [name for name in _PROVIDERS if name in onnxruntime.get_available_providers()]
    options.enable_mem_pattern = "DmlExecutionProvider" not in providers  # DirectML cannot use it
    try:
        return Network(onnxruntime.InferenceSession(str(path), options, providers=providers))
    except Exception as error:  # its exceptions share no base
        cause = " ".join(str(error).replace(str(path), path.name).split())[:200]
        raise Unavailable(f"{path.name} could not be loaded as an ONNX network: {cause}") from error
