"""Opens ONNX networks."""

from pathlib import Path
from typing import Any

from appliance.errors import Unavailable

# Those that the installed runtime has are used, in this order.
_PROVIDERS = ("CUDAExecutionProvider", "DmlExecutionProvider", "CPUExecutionProvider")
_ERRORS_ONLY = 3


def open_session(path: Path, threads: int | None, *, cpu_only: bool = False) -> Any:
    try:
        import onnxruntime
    except ImportError as error:
        raise Unavailable(
            f'{path.name} needs ONNX Runtime: install the extras (pip install ".[detection,speech]").'
        ) from error
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads or 0
    options.log_severity_level = _ERRORS_ONLY
    # Waking threads for each small operator is slow, but between runs they must leave the cores to chat.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    wanted = _PROVIDERS[-1:] if cpu_only else _PROVIDERS
    providers = [name for name in wanted if name in onnxruntime.get_available_providers()]
    options.enable_mem_pattern = "DmlExecutionProvider" not in providers  # DirectML cannot use it
    try:
        return onnxruntime.InferenceSession(str(path), options, providers=providers)
    except Exception as error:  # its exceptions share no base
        cause = " ".join(str(error).replace(str(path), path.name).split())[:200]
        raise Unavailable(f"{path.name} could not be loaded as an ONNX network: {cause}") from error
