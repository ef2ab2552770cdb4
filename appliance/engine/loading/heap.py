"""Keeps glibc from holding on to freed memory. Other systems' allocators are left as they are."""

import ctypes
import sys

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_glibc = ctypes.CDLL(None) if sys.platform == "linux" else None


def map_large_blocks() -> None:
    """By default, saved states of up to 32 MB go in each thread's heap, and leave holes there."""
    if _glibc and hasattr(_glibc, "mallopt"):
        _glibc.mallopt(_MMAP_THRESHOLD, 4 << 20)  # above a row of logits, which comes and goes each step
        _glibc.mallopt(_TRIM_THRESHOLD, 8 << 20)


def return_free_pages() -> None:
    if _glibc and hasattr(_glibc, "malloc_trim"):
        _glibc.malloc_trim(0)
