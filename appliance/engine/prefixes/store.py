"""Every model's snapshots. It belongs to the server, so they outlive unloading."""

import threading
from array import array
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from appliance.engine.prefixes.disk import DiskShelf
from appliance.engine.prefixes.snapshot import Snapshot

MOST_SNAPSHOTS = 512


class PrefixStore:
    """Safe from any thread. The disk is touched only by a thread of its own."""

    def __init__(self, folder: Path, ram_bytes: int, disk_bytes: int) -> None:
        self.ram_bytes = ram_bytes
        self.largest = max(ram_bytes, disk_bytes)
        self._lock = threading.Lock()
        self._disk = DiskShelf(folder, disk_bytes)  # with no room, opening it empties it
        self._uses_disk = disk_bytes > 0
        self._disk_thread = ThreadPoolExecutor(1, "prefix-disk")
        self._snapshots = dict.fromkeys(self._disk.entries())  # the least recently used first
        self._unwritten: set[Snapshot] = set()

    def best(
        self, model: str, scope: str | None, tokens: list[int], *, in_ram: bool
    ) -> tuple[Snapshot, int] | None:
        wanted = array("i", tokens)
        with self._lock:
            usable = [
                (snapshot, snapshot.reusable(wanted))
                for snapshot in self._snapshots
                if snapshot.model == model
                and snapshot.scope in (None, scope)
                and (snapshot.blobs or not in_ram)
            ]
        return max(
            usable, key=lambda found: (found[1], bool(found[0].blobs), -len(found[0].tokens)), default=None
        )

    def add(self, snapshot: Snapshot) -> None:
        with self._lock:
            alike = [
                old for old in self._snapshots if (old.model, old.scope) == (snapshot.model, snapshot.scope)
            ]
            writes = self._should_write(snapshot, alike)
            for old in alike:
                if not _replaces(snapshot, old):
                    continue
                if writes or not self._on_disk(old):
                    self._drop(old)
                elif old not in self._unwritten:
                    old.blobs = None
            self._snapshots[snapshot] = None
            if writes:
                self._unwritten.add(snapshot)
                self._disk_thread.submit(self._write, snapshot)
            self._trim()

    def _on_disk(self, snapshot: Snapshot) -> bool:
        return snapshot in self._disk or snapshot in self._unwritten

    def _should_write(self, snapshot: Snapshot, alike: list[Snapshot]) -> bool:
        """A state can take a gigabyte, so it is written again only when it has grown by an eighth."""
        written = max((old.reusable(snapshot.tokens) for old in alike if self._on_disk(old)), default=0)
        keeps_up = sum(waiting.size for waiting in self._unwritten) <= self.ram_bytes  # or RAM would pile up
        return (
            self._uses_disk
            and snapshot.scope is None
            and keeps_up
            and written <= 7 / 8 * len(snapshot.tokens)
        )

    def _write(self, snapshot: Snapshot) -> None:
        if snapshot in self._snapshots and (blobs := snapshot.blobs):
            self._disk.write(snapshot, blobs)
        with self._lock:
            self._unwritten.discard(snapshot)
            self._trim()

    def fetch(self, snapshot: Snapshot) -> None:
        """Blocks while its state is brought into RAM."""

        def read() -> None:
            if not snapshot.blobs:
                snapshot.blobs = self._disk.read(snapshot)
            self.used(snapshot, worked=bool(snapshot.blobs), trim=False)

        self._disk_thread.submit(read).result()

    def used(self, snapshot: Snapshot, *, worked: bool, trim: bool = True) -> None:
        with self._lock:
            if not worked:
                self._drop(snapshot)
            elif snapshot in self._snapshots:
                self._snapshots[snapshot] = self._snapshots.pop(snapshot)
            if trim:
                self._trim()

    def _drop(self, snapshot: Snapshot) -> None:
        self._snapshots.pop(snapshot, None)
        self._disk_thread.submit(self._disk.remove, snapshot)

    def _trim(self) -> None:
        excess = sum(snapshot.size for snapshot in self._snapshots) - self.ram_bytes
        for snapshot in list(self._snapshots):
            if excess > 0 and snapshot not in self._unwritten:
                excess -= snapshot.size
                snapshot.blobs = None
            if len(self._snapshots) > MOST_SNAPSHOTS or not (snapshot.blobs or snapshot in self._disk):
                self._drop(snapshot)

    def clear(self) -> None:
        with self._lock:
            self._snapshots.clear()
        self._disk_thread.submit(self._disk.clear).result()

    def close(self) -> None:
        """Waits for what is still to be written."""
        self._disk_thread.submit(lambda: None).result()
        self._disk_thread.shutdown()
        self._disk.close()


def _replaces(new: Snapshot, old: Snapshot) -> bool:
    """Whether the old one is an earlier turn of the same conversation, and has next to nothing of its own."""
    return len(old.tokens) - new.reusable(old.tokens) < min(32, len(old.tokens) // 8)


@dataclass(frozen=True)
class Shelf:
    """One loaded model's view of the store."""

    store: PrefixStore
    model: str

    def best(
        self, scope: str | None, tokens: list[int], *, in_ram: bool = False
    ) -> tuple[Snapshot, int] | None:
        return self.store.best(self.model, scope, tokens, in_ram=in_ram)
