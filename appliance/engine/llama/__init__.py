"""The only code that touches llama.cpp's bindings."""

import ctypes
import os

from appliance.store.bundle import is_frozen, payload

if is_frozen():  # read when the bindings are imported
    os.environ["LLAMA_CPP_LIB_PATH"] = str(payload() / "engine")
    for runtime in (payload() / "engine").glob("libgomp.so*"):  # the CPU back ends would not look for it here
        ctypes.CDLL(str(runtime))
