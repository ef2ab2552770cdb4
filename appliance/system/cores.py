"""How many threads to compute with."""

import contextlib
import ctypes
import functools
import os
import struct
import sys
from pathlib import Path

import psutil

_PROCESSOR_CORES = 0  # Windows' RelationProcessorCore


def _allowed() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def physical_cores() -> int:
    return min(psutil.cpu_count(logical=False) or len(_allowed()), len(_allowed()))


def on_linux(devices: Path, allowed: set[int]) -> int:
    """The performance cores among `allowed`, from sysfs. Only Intel's hybrid processors list them."""
    fast: set[int] = set()
    for part in (devices / "cpu_core" / "cpus").read_text().split(","):
        first, _, last = part.partition("-")
        fast.update(range(int(first), int(last or first) + 1))
    topologies = (devices / "system" / "cpu" / f"cpu{cpu}" / "topology" for cpu in fast & allowed)
    return len({(topology / "thread_siblings_list").read_text() for topology in topologies})


def on_windows(records: bytes) -> int:
    """The cores of the highest efficiency class, from GetLogicalProcessorInformationEx's record of each."""
    classes, offset = [], 0
    while offset < len(records):
        _relationship, size, _flags, efficiency = struct.unpack_from("<IIBB", records, offset)
        classes.append(efficiency)
        offset += size or len(records)
    return classes.count(max(classes, default=0))


def _performance_cores() -> int:
    if sys.platform == "win32":
        query, size = ctypes.windll.kernel32.GetLogicalProcessorInformationEx, ctypes.c_uint32()
        query(_PROCESSOR_CORES, None, ctypes.byref(size))
        records = ctypes.create_string_buffer(size.value)
        return on_windows(records.raw) if query(_PROCESSOR_CORES, records, ctypes.byref(size)) else 0
    if sys.platform == "darwin":
        count, size = ctypes.c_int32(), ctypes.c_size_t(4)
        name = b"hw.perflevel0.physicalcpu"
        ctypes.CDLL(None).sysctlbyname(name, ctypes.byref(count), ctypes.byref(size), None, ctypes.c_size_t())
        return count.value
    return on_linux(Path("/sys/devices"), _allowed())


@functools.cache
def default_threads() -> int:
    """One for each performance core: ggml's threads wait for each other, so a slow one slows them all."""
    with contextlib.suppress(OSError, ValueError, struct.error):
        return min(_performance_cores() or physical_cores(), physical_cores())
    return physical_cores()
