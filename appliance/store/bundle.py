"""What differs when Appliance is one executable.

PyInstaller unpacks Python afresh at every start. The engine and the models are too large for that, so they
travel as a payload that its loader ignores, and are unpacked once into the user's cache.
"""

import contextlib
import functools
import mmap
import os
import shutil
import struct
import sys
import time
import zipfile
from pathlib import Path
from typing import IO, cast

import filelock
import platformdirs

from appliance.errors import ApplianceError
from appliance.system.files import retry_if_locked

PAYLOAD_TYPE = "P"
_KEEP_UNUSED_SECONDS = 30 * 86400
_COOKIE, _COOKIE_FORMAT, _ENTRY_FORMAT = b"MEI\x0c\x0b\x0a\x0b\x0e", "!8sIIII64s", "!IIIIBc"


def is_frozen() -> bool:
    return bool(getattr(sys, "frozen", False))


def own_command() -> list[str]:
    return [sys.executable] if is_frozen() else [sys.executable, "-m", "appliance"]


def portable_folders() -> list[Path]:
    """Further places for a models.toml and a models folder: inside the executable, then beside it."""
    return [payload(), Path(sys.executable).parent] if is_frozen() else []


def _locate() -> tuple[str, int, int]:
    """The payload's name, offset and size, from the table of PyInstaller's archive."""
    with (
        Path(sys.executable).open("rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data,
    ):
        cookie = data.rfind(_COOKIE)
        _, length, table, table_length, *_ = struct.unpack_from(_COOKIE_FORMAT, data, cookie)
        start = cookie + struct.calcsize(_COOKIE_FORMAT) - length
        position = start + table
        while position < start + table + table_length:
            entry_length, offset, size, _, _, kind = struct.unpack_from(_ENTRY_FORMAT, data, position)
            if kind == PAYLOAD_TYPE.encode():
                name = data[position + struct.calcsize(_ENTRY_FORMAT) : position + entry_length]
                return name.rstrip(b"\0").decode(), start + offset, size
            position += entry_length
    raise ApplianceError(f"{sys.executable} is damaged: it has no engine inside.")


class _Slice:
    """Part of a file, as much of one as zipfile needs."""

    def __init__(self, file: IO[bytes], start: int, size: int) -> None:
        self._file, self._start, self._size = file, start, size

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._file.tell() - self._start

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origin = {os.SEEK_SET: 0, os.SEEK_CUR: self.tell(), os.SEEK_END: self._size}[whence]
        return self._file.seek(self._start + origin + offset) - self._start

    def read(self, size: int = -1) -> bytes:
        left = self._size - self.tell()
        return self._file.read(left if size < 0 else min(size, left))


def _unpack(offset: int, size: int, folder: Path) -> None:
    draft = folder.with_name(".unpacking")
    shutil.rmtree(draft, ignore_errors=True)
    with (
        Path(sys.executable).open("rb") as file,
        zipfile.ZipFile(cast(IO[bytes], _Slice(file, offset, size))) as archive,
    ):
        for member in archive.infolist():
            if not member.comment:
                archive.extract(member, draft)
                continue
            # A library under another of its names.
            original, alias = draft / member.comment.decode(), draft / member.filename
            try:
                alias.hardlink_to(original)
            except OSError:
                shutil.copyfile(original, alias)
    retry_if_locked(draft.replace, folder)


@functools.cache
def payload() -> Path:
    name, offset, size = _locate()
    cache = Path(platformdirs.user_cache_dir("appliance", appauthor=False)) / "unpacked"
    folder = cache / name
    if not folder.is_dir():
        try:
            cache.mkdir(parents=True, exist_ok=True)
            with filelock.FileLock(cache / ".lock"):
                if not folder.is_dir():
                    _unpack(offset, size, folder)
        except (OSError, zipfile.BadZipFile) as error:
            raise ApplianceError(f"Cannot unpack the engine into {cache}: {error}") from error
    with contextlib.suppress(OSError):
        os.utime(folder)
        for other in cache.glob("payload-*"):
            if time.time() - other.stat().st_mtime > _KEEP_UNUSED_SECONDS:
                # Windows keeps the libraries that are loaded, and half a payload must not keep its name.
                shutil.rmtree(other.rename(cache / f"payload-old-{time.time_ns()}"), ignore_errors=True)
    return folder


def search_path_for_others() -> str:
    """PATH without our libraries, which llama-cpp-python adds to it on Windows."""
    ours = [str(payload()), getattr(sys, "_MEIPASS", "")] if is_frozen() else []
    folders = os.environ.get("PATH", "").split(os.pathsep)
    return os.pathsep.join(folder for folder in folders if not folder.startswith(tuple(filter(None, ours))))
