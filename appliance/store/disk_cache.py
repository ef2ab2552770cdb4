"""diskcache, for what may be evicted."""

import contextlib
import shutil
import sqlite3
from pathlib import Path
from typing import Any

import diskcache
from diskcache.core import MODE_PICKLE

from appliance.errors import ApplianceError
from appliance.system.files import retry_if_locked


class _BytesOnly(diskcache.Disk):  # type: ignore[misc]
    """Unpickling runs code, so a cache file that someone has altered must never be unpickled."""

    def fetch(self, mode: int, filename: str | None, value: Any, read: bool) -> Any:
        return None if mode == MODE_PICKLE else super().fetch(mode, filename, value, read)

    def remove(self, file_path: str) -> None:
        with contextlib.suppress(OSError):  # diskcache would forget a file that a reader has open
            retry_if_locked(Path(self._directory, file_path).unlink)
        super().remove(file_path)


class _Cache(diskcache.Cache):  # type: ignore[misc]
    def __init__(self, folder: Path, **settings: Any) -> None:
        try:
            super().__init__(folder, disk=_BytesOnly, **settings)
        except sqlite3.DatabaseError:
            self.close()  # or Windows would not let its file be deleted
            raise


def open_cache(folder: Path, **settings: Any) -> diskcache.Cache:
    """Open a cache of bytes under string keys. A damaged one starts afresh."""
    try:
        return _Cache(folder, **settings)
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorname.startswith(("SQLITE_FULL", "SQLITE_IOERR")):
            raise ApplianceError(f"Cannot use the cache in {folder}: {error}. Is the disk full?") from error
    try:
        retry_if_locked(shutil.rmtree, folder)
    except OSError as error:
        raise ApplianceError(f"Cannot replace the damaged cache in {folder}: {error.strerror}.") from error
    return _Cache(folder, **settings)
