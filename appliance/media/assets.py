"""Media that tools made or were given. Whoever has an asset's name may read it.

One that something stored names is kept with it. Any other expires, or makes room.
"""

import contextlib
import os
import re
import secrets
import shutil
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec

from appliance.errors import TooLarge, Unavailable
from appliance.store.database import Database
from appliance.store.holds import HELD
from appliance.store.home import Home
from appliance.store.settings import Settings
from appliance.system.files import retry_if_locked

NAME = re.compile(r"[0-9a-f]{32}\.[a-z0-9]{2,5}")
LINK = re.compile(rf"/assets/({NAME.pattern})")


def linked_name(source: str | bytes) -> str | None:
    """The asset that a request's file is a link to, if it is one."""
    link = isinstance(source, str) and len(source) < 2000 and LINK.search(source)
    return link[1] if link else None


@dataclass(frozen=True)
class Asset:
    id: str
    path: Path
    about: dict[str, Any]  # as `describe` gives it

    @property
    def kind(self) -> str:
        return str(self.about["media_type"])

    @property
    def seconds(self) -> float:
        return float(self.about.get("duration_seconds") or 0)


class AssetStore:
    """Its methods block."""

    def __init__(self, home: Home, database: Database, settings: Settings) -> None:
        self.home = home
        self._folder = home.root / "assets"
        self._scratch = home.root / "cache" / "jobs"
        self._database = database
        self._max_bytes = settings.asset_mb << 20
        self._lifetime = settings.asset_days * 86400
        self._to_delete: set[str] = set()

    @contextlib.contextmanager
    def scratch(self) -> Iterator[Path]:
        """A folder for one job."""
        # Not tempfile's, whose access list on Windows would go with the result, and could lock the user out.
        folder = self._scratch / secrets.token_hex(8)
        try:
            folder.mkdir(parents=True)
            yield folder
        except TimeoutError:
            raise
        except OSError as error:
            raise Unavailable(f"Cannot write to the home folder: {error.strerror}.") from error
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def add(self, owner: str, file: Path, about: dict[str, Any]) -> Asset:
        """Moves the file in. It is on the disk for good when this returns."""
        if (size := file.stat().st_size) > self._max_bytes:
            raise TooLarge(
                f"The file is over the {self._max_bytes >> 20} MB that assets may take (asset_mb)."
            )
        name = f"{secrets.token_hex(16)}.{about['extension']}"
        with file.open("ab") as opened:
            os.fsync(opened.fileno())
        self._folder.mkdir(exist_ok=True)
        path, execute = self._folder / name, self._database.execute
        held = execute(f"SELECT total(size) FROM assets WHERE owner = ? AND {HELD}", owner)[0][0]
        if held + size > self._max_bytes:
            raise TooLarge(
                f"The files of this key's chats and workflows fill their {self._max_bytes >> 20} MB"
                " (asset_mb). Delete some chats."
            )
        retry_if_locked(shutil.move, file, path)
        try:
            with self._database.transaction():
                gone = self._forget_old(size)
                expires = self._database.clock.now() + self._lifetime
                row = name, owner, expires, size, msgspec.json.encode(about)
                execute("INSERT INTO assets VALUES (?, ?, ?, ?, ?)", *row)
        except BaseException:
            self.delete_files([name])
            raise
        self.delete_files(gone)  # only now, or a failure would have cost them for nothing
        return Asset(name, path, about)

    def get(self, name: str) -> Asset | None:
        query = f"SELECT about FROM assets WHERE id = ? AND (expires > ? OR {HELD})"
        rows = self._database.execute(query, name, self._database.clock.now())
        if rows and (self._folder / name).is_file():
            return Asset(name, self._folder / name, msgspec.json.decode(rows[0][0]))
        return None

    def trim(self, room: int = 0) -> None:
        with self._database.transaction():
            gone = self._forget_old(room)
        self.delete_files(gone)

    def _forget_old(self, room: int) -> list[str]:
        """The expired, then the oldest of whoever has most, so that one key cannot empty another's."""
        execute, loose = self._database.execute, f"FROM assets WHERE NOT {HELD}"
        gone = execute(f"DELETE {loose} AND expires <= ? RETURNING id", self._database.clock.now())
        while execute(f"SELECT total(size) {loose}")[0][0] + room > self._max_bytes:
            largest = f"SELECT owner {loose} GROUP BY owner ORDER BY sum(size) DESC LIMIT 1"
            oldest = f"SELECT id {loose} AND owner = ({largest}) ORDER BY expires LIMIT 1"
            gone += execute(f"DELETE FROM assets WHERE id = ({oldest}) RETURNING id")
        return [name for (name,) in gone]

    def forget(self, owner: str, names: Iterable[str]) -> list[str]:
        """Those of these that are the owner's, and that nothing stored names. Then delete their files."""
        statement = f"DELETE FROM assets WHERE id = ? AND owner = ? AND NOT {HELD} RETURNING 1"
        return [name for name in names if self._database.execute(statement, name, owner)]

    def delete_files(self, names: Iterable[str]) -> None:
        self._to_delete.update(names)
        for name in self._to_delete.copy():
            with contextlib.suppress(OSError):  # Windows keeps a file that is being served, until next time
                (self._folder / name).unlink(missing_ok=True)
                self._to_delete.discard(name)

    def clear_scratch(self) -> None:
        """At start: remove what a crash left half done."""
        shutil.rmtree(self._scratch, ignore_errors=True)

    def tidy(self) -> None:
        """Remove the expired, and old files that the database does not know."""
        self.trim()
        known = {name for (name,) in self._database.execute("SELECT id FROM assets")}
        for path in self._folder.glob("*"):
            with contextlib.suppress(OSError):
                if (
                    NAME.fullmatch(path.name)
                    and path.name not in known
                    and min(time.time(), self._database.clock.now()) - path.stat().st_mtime > self._lifetime
                ):
                    path.unlink()
