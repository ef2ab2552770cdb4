"""diskcache, for what may be evicted."""

import shutil
import sqlite3
from pathlib import Path
from typing import Any

import diskcache
from diskcache.core import MODE_PICKLE


class _BytesOnly(diskcache.Disk):  # type: ignore[misc]
    """Unpickling runs code, so a cache file that someone has altered must never be unpickled."""

    def fetch(self, mode: int, filename: str | None, value: Any, read: bool) -> Any:
        return None if mode == MODE_PICKLE else super().fetch(mode, filename, value, read)


def open_cache(folder: Path, **settings: Any) -> diskcache.Cache:
    """Open a cache of bytes under string keys. A damaged one starts afresh."""
    try:
        return diskcache.Cache(folder, disk=_BytesOnly, **settings)
    except sqlite3.DatabaseError:
        shutil.rmtree(folder, ignore_errors=True)
        return diskcache.Cache(folder, disk=_BytesOnly, **settings)
