"""llama.cpp ends the process on errors that it cannot return, such as a lost RPC worker. This hears why."""

import ctypes
import logging
import time
import weakref
from typing import Protocol

from appliance.engine.llama.drivers.backends import ggml

log = logging.getLogger(__name__)

LAST_WORDS_SECONDS = 0.5


class Listener(Protocol):
    def fail_all(self, message: str) -> None: ...


listeners: weakref.WeakSet[Listener] = weakref.WeakSet()


def _on_abort(message: bytes) -> None:
    cause = message.decode(errors="replace").strip()
    log.error("llama.cpp gave up: %s", cause)
    what = "The connection to a worker was lost" if "ggml-rpc" in cause else "The engine crashed"
    for listener in list(listeners):
        listener.fail_all(f"{what}. The server is restarting; try again in a few seconds.")
    time.sleep(LAST_WORDS_SECONDS)  # for the event loop to tell the clients


_callback = ctypes.CFUNCTYPE(None, ctypes.c_char_p)(_on_abort)


def listen() -> None:
    ggml("ggml_set_abort_callback", ctypes.c_void_p, ctypes.c_void_p)(ctypes.cast(_callback, ctypes.c_void_p))
