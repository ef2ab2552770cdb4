"""SQLite, for what must last."""

import json
import re
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from appliance.errors import ApplianceError, Unavailable
from appliance.store.clock import Clock
from appliance.store.migrations import MIGRATIONS
from appliance.store.reserve import Reserve

_EXTENSION = re.compile(rb"\.(?<=[0-9a-f]{32}\.)[a-z0-9]{2,5}")  # the dot first, which is quick to look for


def asset_names(body: bytes) -> str:
    """As a JSON array."""
    names = {body[found.start() - 32 : found.end()].decode() for found in _EXTENSION.finditer(body)}
    return json.dumps([*names])


class Database:
    """Shared by a process's threads. Other processes may have the file open too."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock, self._reading = threading.RLock(), threading.Lock()
        self.damage: str | None = None  # once any has been met
        self.reserve = Reserve(path.parent, self.empty_log)
        with Reserve(path.parent).borrowed():
            self._open(path)
        self.clock = Clock(*self.execute("SELECT system, own FROM clock")[0])

    def _open(self, path: Path) -> None:
        with self._guarded(), self._lock:
            path.touch(mode=0o600)
            self._connection, self._reader = (
                sqlite3.connect(path, timeout=10, isolation_level=None, check_same_thread=False)
                for _ in range(2)
            )
            self._connection.row_factory = self._reader.row_factory = sqlite3.Row
            self._connection.execute("PRAGMA journal_mode = WAL")
            self._connection.execute("PRAGMA synchronous = FULL")  # what is acknowledged outlives a power cut
            self._connection.execute("PRAGMA foreign_keys = ON")
            self._connection.execute("PRAGMA secure_delete = ON")
            self._connection.create_function("asset_names", 1, asset_names, deterministic=True)
        self._migrate()
        if not self.execute("PRAGMA auto_vacuum")[0][0]:  # so that deleting gives room back to the disk
            with suppress(Unavailable):  # it needs room for a copy, and is tried again at the next start
                self.execute("PRAGMA auto_vacuum = FULL")
                self.execute("VACUUM")
                self.empty_log()

    def save_clock(self) -> None:
        self.execute("UPDATE clock SET system = ?, own = ?", *self.clock.readings())

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            if is_damaged := type(error) is sqlite3.DatabaseError:
                advice = "Restore it from a backup, or move it away to start afresh."
            else:
                advice = "Is the disk full, or the folder read-only?"
            message = f"Cannot use the database {self._path}: {error}. {advice}"
            if is_damaged:
                self.damage = message
            raise Unavailable(message, retry_after=None if is_damaged else 5) from error

    def execute(self, statement: str, *values: Any) -> list[sqlite3.Row]:
        """A SELECT waits for no other thread's writing, not even a rewrite. It sees the last commit."""
        with self._guarded():
            if not self._lock.acquire(blocking=not statement.startswith("SELECT")):
                with self._reading:
                    return self._reader.execute(statement, values).fetchall()
            try:
                return self._connection.execute(statement, values).fetchall()
            finally:
                self._lock.release()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All or nothing. One opened inside another is part of the outer one."""
        with self._guarded(), self._lock:
            if self._connection.in_transaction:
                yield
                return
            with self._connection:
                self._connection.execute("BEGIN IMMEDIATE")
                yield

    @property
    def changes(self) -> int:
        return self._connection.total_changes

    def empty_log(self) -> bool:
        """The write-ahead log holds pages as they were. False if a reader or a full disk prevents this."""
        try:
            return not self.execute("PRAGMA wal_checkpoint(TRUNCATE)")[0][0]
        except Unavailable:
            return False

    def _migrate(self) -> None:
        with self.transaction():
            version = self.execute("PRAGMA user_version")[0][0]
            if version > len(MIGRATIONS):
                raise ApplianceError(
                    f"{self._path} has format {version}, from a newer Appliance; this one reads up to "
                    f"{len(MIGRATIONS)}. Upgrade, or choose another home folder."
                )
            for number, statements in enumerate(MIGRATIONS[version:], version + 1):
                for statement in statements:
                    self.execute(statement)
                self.execute(f"PRAGMA user_version = {number}")

    def close(self) -> None:
        with self._lock, self._reading:
            self._reader.close()
            self._connection.close()
