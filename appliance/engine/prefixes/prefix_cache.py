"""Every model's snapshots. It belongs to the server, so they outlive unloading."""

import threading
from array import array
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from appliance.engine.kv_cache import MIN_REUSE
from appliance.engine.prefixes.disk import DiskTier
from appliance.engine.prefixes.snapshot import Snapshot
from appliance.system.scopes import Whose

MAX_SNAPSHOTS = 512


class PrefixCache:
    """Safe from any thread. The disk is touched only by a thread of its own."""

    def __init__(self, folder: Path, ram_bytes: int, disk_bytes: int) -> None:
        self.ram_bytes = ram_bytes
        self._lock = threading.Lock()
        self._disk = DiskTier(folder, disk_bytes)  # with no room, opening it empties it
        self._disk_bytes = disk_bytes
        self._disk_thread = ThreadPoolExecutor(1, "prefix-disk")
        self._snapshots = dict.fromkeys(self._disk.entries())  # the least recently used first
        self._unwritten: set[Snapshot] = set()
        self._closed = False

    def held_bytes(self) -> int:
        with self._lock:
            return sum(snapshot.size for snapshot in self._snapshots)

    def models(self) -> list[str]:
        """The identities that have snapshots, the one used last first."""
        with self._lock:
            return [*dict.fromkeys(snapshot.model for snapshot in reversed(self._snapshots))]

    def resize(self, ram_bytes: int) -> None:
        with self._lock:
            self.ram_bytes, before = ram_bytes, self.ram_bytes
            if ram_bytes < before:
                self._trim()

    def best(self, model: str, scope: str, tokens: list[int], *, in_ram: bool) -> tuple[Snapshot, int] | None:
        wanted = array("i", tokens)
        with self._lock:
            usable = [
                (snapshot, snapshot.reusable(wanted))
                for snapshot in self._snapshots
                if snapshot.model == model and snapshot.scope == scope and (snapshot.blobs or not in_ram)
            ]
        return max(
            usable, key=lambda found: (found[1], bool(found[0].blobs), -len(found[0].tokens)), default=None
        )

    def room_for(self, snapshot: Snapshot, *, evicted: bool) -> int:
        """The most bytes of it that would be of use. Ask before making the copy.

        While its slot holds it, that is only what the disk is due to get.
        """
        with self._lock:
            on_disk = self._disk_bytes * (self._can_write(snapshot) and (evicted or self._is_due(snapshot)))
            return max(on_disk, self.ram_bytes * evicted)

    def add(self, snapshot: Snapshot) -> None:
        with self._lock:
            writes = (
                self._can_write(snapshot)
                and snapshot.size <= self._disk_bytes
                and (snapshot.size > self.ram_bytes or self._is_due(snapshot))
            )
            self._supersede(snapshot, on_disk=writes)
            self._snapshots[snapshot] = None
            if writes:
                self._start_writing(snapshot)
            self._trim()

    def _alike(self, snapshot: Snapshot) -> list[Snapshot]:
        kind = snapshot.model, snapshot.scope
        return [old for old in self._snapshots if (old.model, old.scope) == kind and old is not snapshot]

    def _supersede(self, snapshot: Snapshot, *, on_disk: bool) -> None:
        for old in self._alike(snapshot):
            if not _replaces(snapshot, old):
                continue
            if on_disk or not self._on_disk(old):
                self._drop(old)
            elif old not in self._unwritten:
                old.blobs = None

    def _on_disk(self, snapshot: Snapshot) -> bool:
        return snapshot in self._disk or snapshot in self._unwritten

    def _can_write(self, snapshot: Snapshot) -> bool:
        keeps_up = sum(waiting.size for waiting in self._unwritten) <= self.ram_bytes  # or RAM would pile up
        return not snapshot.private and keeps_up

    def _is_due(self, snapshot: Snapshot) -> bool:
        """A state can take a gigabyte, so it is written again only when it has grown by an eighth."""
        written = (old.reusable(snapshot.tokens) for old in self._alike(snapshot) if self._on_disk(old))
        return max(written, default=0) <= 7 / 8 * len(snapshot.tokens)

    def _start_writing(self, snapshot: Snapshot) -> None:
        self._unwritten.add(snapshot)
        self._disk_thread.submit(self._write, snapshot)

    def _write(self, snapshot: Snapshot) -> None:
        if snapshot in self._snapshots and (blobs := snapshot.blobs):
            self._disk.write(snapshot, blobs)
        with self._lock:
            self._unwritten.discard(snapshot)
            self._trim()

    def fetch(self, snapshot: Snapshot) -> None:
        """Blocks while its state is brought into RAM. Once the cache is closing, it stays a miss."""

        def read() -> None:
            if not snapshot.blobs:
                snapshot.blobs = self._disk.read(snapshot)
            self.used(snapshot, worked=bool(snapshot.blobs), trim=False)

        with self._lock:
            if self._closed:
                return
            reading = self._disk_thread.submit(read)
        reading.result()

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
            if len(self._snapshots) > MAX_SNAPSHOTS or not (snapshot.blobs or snapshot in self._disk):
                self._drop(snapshot)

    def only_in_ram(self) -> list[Snapshot]:
        with self._lock:
            return [each for each in self._snapshots if each.blobs and not self._on_disk(each)]

    def uses_disk(self) -> bool:
        with self._lock:
            return not all(snapshot.private for snapshot in self._snapshots)

    def forget(self, whose: Whose) -> None:
        """Blocks until theirs have left the disk too."""
        with self._lock:
            self._snapshots = {each: None for each in self._snapshots if not whose(each.scope)}
        self._disk_thread.submit(self._disk.forget, whose).result()

    def close(self) -> None:
        """Writes what was put off, and waits for all of it."""
        with self._lock:
            self._closed = True
            for snapshot in list(self._snapshots):
                fits = 0 < snapshot.size <= self._disk_bytes
                if fits and not (snapshot.private or self._on_disk(snapshot)):
                    self._supersede(snapshot, on_disk=True)
                    self._start_writing(snapshot)
        self._disk_thread.submit(self._disk.close).result()  # each thread has a connection of its own
        self._disk_thread.shutdown()
        self._disk.close()


def _replaces(new: Snapshot, old: Snapshot) -> bool:
    """Whether the old one is an earlier turn of the same conversation, and has next to nothing of its own."""
    return len(old.tokens) - new.reusable(old.tokens) < min(MIN_REUSE, len(old.tokens) // 8)


@dataclass(frozen=True)
class ModelPrefixes:
    """One loaded model's view of the store."""

    store: PrefixCache
    model: str

    def best(self, scope: str, tokens: list[int], *, in_ram: bool = False) -> tuple[Snapshot, int] | None:
        return self.store.best(self.model, scope, tokens, in_ram=in_ram)
