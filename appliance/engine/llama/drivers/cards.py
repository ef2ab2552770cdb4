"""What is known of a GPU as one back end sees it, and how to open it again in another process."""

import contextlib
import ctypes
import os
import platform
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from appliance.engine.llama.drivers import backends
from appliance.engine.llama.drivers.backends import VULKAN, ggml
from appliance.system.gpu import vulkan
from appliance.system.gpu.sensors import nvidia_driver

_POINTER, _SIZE, _TEXT = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_char_p
Kind = Literal["cpu", "gpu", "integrated", "other"]
_KINDS: dict[int, Kind] = {0: "cpu", 1: "gpu", 2: "integrated"}
VISIBLE, KEEPALIVE = "GGML_VK_VISIBLE_DEVICES", "GGML_VK_KEEPALIVE"
_KEEPALIVE_SECONDS = 2
_EVICTING_VENDORS = 0x1002, 0x8086  # AMD and Intel


@dataclass(frozen=True)
class Card:
    name: str  # as ggml would call it, left to itself
    description: str
    kind: Kind
    backend: str
    total: int
    bus: str = ""  # its PCI address
    driver: str = ""
    # These three are Vulkan's.
    index: int | None = None  # among all of the system's
    vendor: int = 0
    luid: int | None = None


class _Properties(ctypes.Structure):
    _fields_ = (
        ("name", _TEXT),
        ("description", _TEXT),
        ("free", _SIZE),
        ("total", _SIZE),
        ("type", ctypes.c_int),
        ("bus", _TEXT),
        ("capabilities", ctypes.c_bool * 32),
    )


def identify(handle: int) -> tuple[str, str, Kind, str]:
    """A device's name, description, kind and back end."""
    backend = ggml("ggml_backend_dev_backend_reg", _POINTER, _POINTER)(handle)
    return (
        ggml("ggml_backend_dev_name", _TEXT, _POINTER)(handle).decode(),
        ggml("ggml_backend_dev_description", _TEXT, _POINTER)(handle).decode(errors="replace").strip(),
        _KINDS.get(ggml("ggml_backend_dev_type", ctypes.c_int, _POINTER)(handle), "other"),
        ggml("ggml_backend_reg_name", _TEXT, _POINTER)(backend).decode(),
    )


def memory(handle: int) -> tuple[int, int]:
    """Free and total bytes, by the device's own driver."""
    free, total = _SIZE(), _SIZE()
    query = ggml("ggml_backend_dev_memory", None, _POINTER, _POINTER, _POINTER)
    query(handle, ctypes.byref(free), ctypes.byref(total))
    return free.value, total.value


def _as_ggml_sees(system: list[vulkan.Adapter]) -> list[vulkan.Adapter]:
    """Those that the owner lists, in that order; otherwise all, with one that is listed twice only once."""
    if (listed := os.environ.get(VISIBLE)) is not None:
        return [system[int(index)] for index in listed.replace(",", " ").split() if index.isdigit()]
    return sorted({(each.name, each.uuid): each for each in reversed(system)}.values(), key=system.index)


def survey(backend: str) -> list[Card]:
    """Opens its driver."""
    handles = backends.load(backend)
    adapters = _as_ggml_sees(vulkan.adapters()) if handles and backend == VULKAN else []
    found = []
    for handle in handles:
        name, description, kind, _ = identify(handle)
        properties = _Properties()
        ggml("ggml_backend_dev_get_props", None, _POINTER, _POINTER)(handle, ctypes.byref(properties))
        basics = name, description, kind, backend, properties.total, (properties.bus or b"").decode()
        if adapter := next((each for each in adapters if each.name == description), None):
            adapters.remove(adapter)
            found.append(Card(*basics, adapter.driver, adapter.index, adapter.vendor, adapter.luid))
        else:  # the other drivers come with the system
            found.append(Card(*basics, (backend == "CUDA" and nvidia_driver()) or platform.platform()))
    return found


@contextlib.contextmanager
def _visible(cards: Sequence[Card]) -> Iterator[None]:
    """Only while the driver opens, since a child process would take the list for the owner's."""
    owners = os.environ.get(VISIBLE)
    os.environ[VISIBLE] = ",".join(str(card.index) for card in cards)
    try:
        yield
    finally:
        del os.environ[VISIBLE]
        os.environ.update({} if owners is None else {VISIBLE: owners})


def is_evicted_when_idle(card: Card, system: str = sys.platform) -> bool:
    """These drivers move a model to RAM after some seconds without work, and the next reply waits for it."""
    return system == "win32" and card.kind == "gpu" and card.vendor in _EVICTING_VENDORS


def open_all(cards: Sequence[Card], chosen: Sequence[str]) -> dict[str, int]:
    """The handle of each, by name. `cards` must be all that the survey of their back ends found."""
    if any(is_evicted_when_idle(card) for card in cards if card.name in chosen):
        os.environ.setdefault(KEEPALIVE, str(_KEEPALIVE_SECONDS))  # it ends when the model is unloaded
    handles: dict[str, int] = {}
    for backend in dict.fromkeys(card.backend for card in cards):
        own = [card for card in cards if card.backend == backend]
        with contextlib.ExitStack() as stack:
            if backend not in backends.names() and all(card.index is not None for card in own):
                # Vulkan pins host memory for its first device only, which is often the integrated one.
                own.sort(key=lambda card: chosen.index(card.name) if card.name in chosen else len(chosen))
                stack.enter_context(_visible(own))
            handles |= dict(zip((card.name for card in own), backends.load(backend), strict=False))
    return handles
