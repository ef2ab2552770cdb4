"""Whether the GPUs still work."""

import ctypes

from appliance.engine.llama.drivers.backends import ggml
from appliance.engine.llama.drivers.device import Device
from appliance.engine.llama.gpu.devices import local_devices
from appliance.engine.llama.runtime import device_lost

_POINTER = ctypes.c_void_p
_BYTES = 4096


def _clear_a_buffer(device: Device) -> None:
    kind = ggml("ggml_backend_dev_buffer_type", _POINTER, _POINTER)(device.handle)
    if buffer := ggml("ggml_backend_buft_alloc_buffer", _POINTER, _POINTER, ctypes.c_size_t)(kind, _BYTES):
        ggml("ggml_backend_buffer_clear", None, _POINTER, ctypes.c_uint8)(buffer, 0)
        ggml("ggml_backend_buffer_free", None, _POINTER)(buffer)


def respond(names: set[str]) -> bool:
    """Give each a little work. Where a lost one does not raise an error here, it ends the process."""
    try:
        for device in local_devices():
            if device.name in names:
                _clear_a_buffer(device)
    except OSError:  # how ctypes reports a C++ exception on Windows
        return False
    return not device_lost.is_set()
