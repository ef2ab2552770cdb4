"""Snapshots in diskcache. Whatever is wrong with an entry, it is a miss.

Every value is a file, since SQLite keeps pieces of the rows that it deletes.
"""

import hashlib
import logging
import shutil
import sqlite3
import zlib
from array import array
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import diskcache
import msgspec

from appliance.engine.kv_cache import State, new_state
from appliance.engine.prefixes.snapshot import Snapshot
from appliance.store.disk_cache import open_cache
from appliance.system.files import retry_if_locked
from appliance.system.scopes import Whose

log = logging.getLogger(__name__)

_ABOUT, _STATE = "about:", "state:"
_FORMAT = "format-2"  # a folder without this file has tokens in its database, and does not say whose


class _About(msgspec.Struct):
    model: str
    scope: str
    tokens: bytes
    earliest_cut: int
    marks: list[int]
    sizes: list[int]
    checksum: int


class _Chain:
    """Several buffers as one readable file, without joining them."""

    def __init__(self, blobs: list[State]) -> None:
        self._left = [memoryview(blob) for blob in blobs if blob]

    def read(self, size: int) -> bytes:
        if not self._left:
            return b""
        part, rest = self._left[0][:size], self._left[0][size:]
        self._left[:1] = [rest] if rest else []
        return bytes(part)


def _checksum(blobs: list[State]) -> int:
    value = 0
    for blob in blobs:
        value = zlib.crc32(blob, value)
    return value


@contextmanager
def _forgiving(doing: str) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.Error, diskcache.Timeout, msgspec.DecodeError, TypeError, ValueError) as error:
        log.warning("The prompt cache on disk failed to %s: %s", doing, error)


class DiskTier:
    def __init__(self, folder: Path, max_bytes: int) -> None:
        self._folder = folder
        if folder.exists() and not (folder / _FORMAT).exists():
            with _forgiving("remove prompts that have no owner"):
                retry_if_locked(shutil.rmtree, folder)
        # Its own policy evicts ten entries at a time.
        self._cache = open_cache(folder, eviction_policy="none", disk_min_file_size=0)
        with _forgiving("open"):
            (folder / _FORMAT).touch()
        self._max_bytes = max_bytes
        self._names: dict[Snapshot, str] = {}

    def __contains__(self, snapshot: Snapshot) -> bool:
        return snapshot in self._names

    def _about(self, name: str) -> _About:
        encoded = self._cache.get(_ABOUT + name)
        if hashlib.sha256(encoded).hexdigest() != name:
            raise ValueError("an entry is damaged")
        return msgspec.msgpack.decode(encoded, type=_About)

    def entries(self) -> list[Snapshot]:
        """What is there, the oldest first, without the states."""
        with _forgiving("open"):
            for name in [key.removeprefix(_ABOUT) for key in self._cache if key.startswith(_ABOUT)]:
                with _forgiving("read an entry"):
                    about = self._about(name)
                    tokens = array("i", about.tokens)
                    snapshot = Snapshot(about.model, about.scope, tokens, about.earliest_cut, about.marks)
                    self._names[snapshot] = name
            self._trim(self._max_bytes)
        return [*self._names]

    def write(self, snapshot: Snapshot, blobs: list[State]) -> None:
        sizes = [len(blob) for blob in blobs]
        if sum(sizes) > self._max_bytes:
            return
        tokens = array("i", snapshot.tokens).tobytes()
        about = _About(
            snapshot.model,
            snapshot.scope,
            tokens,
            snapshot.earliest_cut,
            snapshot.marks,
            sizes,
            _checksum(blobs),
        )
        encoded = msgspec.msgpack.encode(about)
        name = hashlib.sha256(encoded).hexdigest()
        with _forgiving("save"):
            self._trim(self._max_bytes - sum(sizes))
            self._cache.set(_STATE + name, _Chain(blobs), read=True)
            self._cache.set(_ABOUT + name, encoded)
            self._names[snapshot] = name

    def read(self, snapshot: Snapshot) -> list[State] | None:
        if name := self._names.get(snapshot):
            with _forgiving("load"):
                about = self._about(name)
                blobs = [new_state(size) for size in about.sizes]
                with self._cache.get(_STATE + name, read=True) as file:
                    whole = all(file.readinto(blob) == len(blob) for blob in blobs)
                if whole and _checksum(blobs) == about.checksum:
                    return blobs
        return None

    def remove(self, snapshot: Snapshot) -> None:
        if name := self._names.pop(snapshot, None):
            with _forgiving("delete"):
                self._cache.delete(_ABOUT + name)
                self._cache.delete(_STATE + name)

    def _trim(self, size: int) -> None:
        while self._cache.volume() > size and (oldest := next(iter(self._cache), None)):
            self._cache.delete(oldest)
            for snapshot in [snapshot for snapshot, name in self._names.items() if oldest.endswith(name)]:
                self.remove(snapshot)

    def forget(self, whose: Whose) -> None:
        """Keeps only the files that are known to be others', so what a crash left goes too."""
        self._names = {snapshot: name for snapshot, name in self._names.items() if not whose(snapshot.scope)}
        keys: set[str] = set()
        files: set[Path] = set()
        with _forgiving("open"):
            keys.update(self._cache)
        for name in [key.removeprefix(_ABOUT) for key in keys if key.startswith(_ABOUT)]:
            with _forgiving("read an entry"):
                if not whose(self._about(name).scope):
                    files |= {self._file(_ABOUT + name), self._file(_STATE + name)}
                    keys -= {_ABOUT + name, _STATE + name}
        for path in set(self._folder.rglob("*.val")) - files:  # first, since this needs no room on the disk
            retry_if_locked(path.unlink, missing_ok=True)
        with suppress(sqlite3.Error, diskcache.Timeout):  # an entry without its file is a miss
            for key in keys:
                self._cache.delete(key)

    def _file(self, key: str) -> Path:
        with self._cache.get(key, read=True) as file:
            return Path(file.name)

    def close(self) -> None:
        self._cache.close()
