"""Asks Vulkan's loader what ggml does not pass on: each adapter's place in the list, driver and identity."""

import ctypes
import sys
from ctypes import byref, c_char, c_uint8, c_uint32, c_uint64, c_void_p
from dataclasses import dataclass

_VERSION_1_2 = 1 << 22 | 2 << 12
_APPLICATION, _INSTANCE, _PROPERTIES_2, _IDENTITY, _DRIVER = 0, 1, 1000059001, 1000071004, 1000196000
_HEAD = ("type", c_uint32), ("next", c_void_p)


@dataclass(frozen=True)
class Adapter:
    index: int
    name: str
    vendor: int
    driver: str
    uuid: bytes
    luid: int | None  # what Windows knows it by


class _Application(ctypes.Structure):
    _fields_ = (*_HEAD, ("names", c_void_p * 3), ("engine_version", c_uint32), ("api", c_uint32))


class _Instance(ctypes.Structure):
    _fields_ = (*_HEAD, ("flags", c_uint32), ("application", c_void_p), ("layers_extensions", c_void_p * 4))


class _Properties(ctypes.Structure):
    _fields_ = (
        *_HEAD,
        *((name, c_uint32) for name in ("api", "driver_version", "vendor", "device", "device_type")),
        ("name", c_char * 256),
        ("limits", c_uint64 * 128),
    )


class _Identity(ctypes.Structure):
    _fields_ = (
        *_HEAD,
        ("uuid", c_uint8 * 16),
        ("driver_uuid", c_uint8 * 16),
        ("luid", c_uint64),
        ("nodes", c_uint32),
        ("has_luid", c_uint32),
    )


class _Driver(ctypes.Structure):
    _fields_ = (*_HEAD, ("id", c_uint32), ("name", c_char * 256), ("info", c_char * 256), ("suite", c_uint32))


def _describe(loader: ctypes.CDLL, index: int, device: int | None) -> Adapter:
    driver = _Driver(_DRIVER)
    identity = _Identity(_IDENTITY, ctypes.addressof(driver))
    about = _Properties(_PROPERTIES_2, ctypes.addressof(identity))
    loader.vkGetPhysicalDeviceProperties2(c_void_p(device), byref(about))
    name, version = (text.decode(errors="replace").strip() for text in (about.name, driver.info))
    luid = identity.luid if identity.has_luid else None
    return Adapter(
        index, name, about.vendor, f"{version} ({about.driver_version:#x})", bytes(identity.uuid), luid
    )


def adapters() -> list[Adapter]:
    """This opens every driver, for as long as the process lasts."""
    loader = ctypes.CDLL("vulkan-1.dll" if sys.platform == "win32" else "libvulkan.so.1")
    application = _Application(_APPLICATION, api=_VERSION_1_2)
    instance, wanted = c_void_p(), _Instance(_INSTANCE, application=ctypes.addressof(application))
    if loader.vkCreateInstance(byref(wanted), None, byref(instance)):
        return []
    devices, count = (c_void_p * 64)(), c_uint32(64)
    if loader.vkEnumeratePhysicalDevices(instance, byref(count), devices) < 0:
        return []
    return [_describe(loader, index, device) for index, device in enumerate(devices[: count.value])]
