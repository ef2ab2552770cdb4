"""Files that are private, and files that another program has open."""

import contextlib
import stat
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

# Windows refuses to rename or delete a file that is open, and virus scanners open every new one.
PATIENCE_SECONDS = 3.0 if sys.platform == "win32" else 0.0


def retry_if_locked(action: Callable[P, T], *arguments: P.args, **options: P.kwargs) -> T:
    """Do this to a file, waiting a little for whoever has it open."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        try:
            return action(*arguments, **options)
        except PermissionError:
            if time.monotonic() >= deadline:
                raise
            time.sleep(0.05)


def make_private(path: Path) -> None:
    """For what was made with a private mode, which is enough except on Windows."""
    if sys.platform == "win32":
        from appliance.system.windows import access

        access.make_private(path)


def make_private_folder(path: Path) -> None:
    """One that exists too, unless it is another user's, or everybody's like /tmp."""
    # Python on Windows turns 0o700 into an access list that can lock the user out.
    path.mkdir(mode=0o777 if sys.platform == "win32" else 0o700, parents=True, exist_ok=True)
    if sys.platform == "win32":
        from appliance.system.windows import access

        if access.inherits(path):
            access.make_private(path)
    elif not path.stat().st_mode & stat.S_ISVTX:
        _take_from_others(path)


def _take_from_others(path: Path) -> bool:
    """Whether they had any access. A link's target may be meant for them."""
    with contextlib.suppress(OSError):  # it is read-only, another user's, or gone
        if (mode := path.lstat().st_mode) & 0o077 and not stat.S_ISLNK(mode):
            path.chmod(stat.S_IMODE(mode) & ~0o077)
            return True
    return False


def close_to_others(path: Path) -> None:
    """With all that it holds, if it was open. On Windows, it has its folder's access list already."""
    if sys.platform != "win32" and _take_from_others(path) and path.is_dir():
        for inner in path.rglob("*"):
            _take_from_others(inner)
