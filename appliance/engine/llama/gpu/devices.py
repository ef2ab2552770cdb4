"""The devices that this process may use: the CPU, this PC's cards, and those that other machines lend."""

import ctypes
import functools
import logging
import os
import socket
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from appliance.engine.llama.drivers import backends, cards
from appliance.engine.llama.drivers.backends import ggml
from appliance.engine.llama.drivers.device import Device
from appliance.engine.llama.gpu import selection
from appliance.engine.llama.gpu.selection import Choice
from appliance.engine.llama.runtime import start
from appliance.errors import ApplianceError, Unavailable

log = logging.getLogger(__name__)

_POINTER, _SIZE, _TEXT = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_char_p

# While this is set, a process that has not opened the GPU drivers does not. It knows the cards from memory.
leave_gpus_alone = threading.Event()
# Each is given the chosen cards just before their drivers open, which is when those read their variables.
before_opening: dict[str, Callable[[list[Device]], None]] = {}
_opening = threading.Lock()


@functools.cache
def _opened() -> tuple[Choice, list[Device]]:
    choice = selection.choose()
    os.environ.update(choice.switches)
    for prepare in before_opening.values():
        prepare([Device.of(card) for name in choice.chosen for card in choice.cards if card.name == name])
    handles = cards.open_all(choice.cards, choice.chosen)
    chosen = [name for name in choice.chosen if name in handles]
    for note in choice.notes:
        log.info("%s", note)
    devices = [Device.of(card, handles[card.name]) for card in choice.cards if card.name in handles]
    return replace(choice, chosen=chosen), devices


def _found() -> tuple[Choice, list[Device]]:
    start()
    with _opening:
        if leave_gpus_alone.is_set() and not _opened.cache_info().currsize:
            choice = selection.last_choice()
            return choice, [Device.of(card) for card in choice.cards]
        return _opened()


def has_opened_gpus() -> bool:
    """If so, their drivers hold some of their memory until this process ends."""
    with _opening:
        return bool(_opened.cache_info().currsize and _opened()[1])


def notes() -> list[str]:
    """Why a GPU is not used, where one might have been."""
    return _found()[0].notes


def agreement() -> dict[str, float]:
    """How far the answers of each card that has passed the check are from the CPU's, in nats."""
    return _found()[0].divergences


def cpu() -> Device:
    start()
    return Device.at(ggml("ggml_backend_dev_by_type", _POINTER, ctypes.c_int)(0))


def local_devices() -> list[Device]:
    return [*_found()[1], cpu()]


def gpus() -> list[Device]:
    """Those worth using, the largest first: each card once, and an integrated one only if it is alone."""
    choice, devices = _found()
    return [device for name in choice.chosen for device in devices if device.name == name]


def devices_named(names: list[str]) -> list[Device]:
    known = {device.name: device for device in local_devices()}
    if unknown := set(names) - known.keys():
        raise ApplianceError(f"There is no device {min(unknown)}. This machine has {', '.join(known)}.")
    return [known[name] for name in names]


def require_rpc() -> int:
    start()
    if not (backend := ggml("ggml_backend_reg_by_name", _POINTER, _TEXT)(b"RPC")):
        raise ApplianceError(
            "This engine was built without RPC. Use the executable, or set up with packaging/run.py."
        )
    return backend


def _rpc(name: str, result: Any, *arguments: Any) -> Any:
    backend = require_rpc()
    address = ggml("ggml_backend_reg_get_proc_address", _POINTER, _POINTER, _TEXT)(backend, name.encode())
    return ctypes.CFUNCTYPE(result, *arguments)(address)


def worker_devices(endpoint: str, name: str | None = None) -> list[Device]:
    """The devices that are lent at HOST:PORT, in llama.cpp's bare protocol. `name` is for messages."""
    connect = _rpc("ggml_backend_rpc_add_server", _POINTER, _TEXT)
    host, _, port = endpoint.rpartition(":")
    try:
        socket.create_connection((host, int(port)), timeout=3).close()  # llama.cpp would abort instead
    except OSError as error:
        raise Unavailable(
            f"The worker {endpoint} does not answer. Run `appliance worker` there.", retry_after=5
        ) from error
    if not (backend := connect(endpoint.encode())):
        raise Unavailable(
            f"{name or endpoint} is not a worker of this version of Appliance, or is not paired."
        )
    return [Device.at(handle) for handle in backends.devices_of(backend)]


def lend(endpoint: str, devices: list[Device], threads: int) -> None:
    """Serve these devices to other machines. Returns only if that fails."""
    serve = _rpc("ggml_backend_rpc_start_server", None, _TEXT, _TEXT, _SIZE, _SIZE, _POINTER)
    handles = (_POINTER * len(devices))(*(device.handle for device in devices))
    serve(endpoint.encode(), None, threads, len(devices), handles)
