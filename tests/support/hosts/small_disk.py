"""A real disk that a test may fill: a tmpfs in a namespace of its own, which needs no root. Linux only."""

import contextlib
import functools
import os
import subprocess
import sys
from pathlib import Path

from appliance.store.home import Home

_DISK = "TESTS_SMALL_DISK"
_MOUNT = f'mount -t tmpfs -o size=64m none "${_DISK}"; exec "$@"'


class SmallDisk:
    def __init__(self, folder):
        self.home, self._filler = Home.open(folder / "home"), folder / "filler"

    @property
    def is_full(self):
        return self._filler.exists()

    def fill(self):
        with contextlib.suppress(OSError), self._filler.open("ab", buffering=0) as file:
            while True:
                file.write(bytes(1 << 16))

    def empty(self):
        self._filler.unlink(missing_ok=True)


def on_small_disk(test):
    """The test starts again in a pytest of its own, where `small_disk` gives the disk."""

    @functools.wraps(test)
    def wrapper(tmp_path, **parameters):
        if _DISK in os.environ:
            return test(tmp_path=tmp_path, **parameters)
        (disk := tmp_path / "disk").mkdir()
        name = os.environ["PYTEST_CURRENT_TEST"].removesuffix(" (call)")
        options = ["-qs", "--tb=short", "-m", "", "-p", "no:cacheprovider", "--basetemp", tmp_path / "inside"]
        unshare = ["unshare", "--user", "--map-root-user", "--mount", "sh", "-ec", _MOUNT, "sh"]
        command = [*unshare, sys.executable, "-m", "pytest", *options, name]
        assert subprocess.run(command, env=os.environ | {_DISK: str(disk)}).returncode == 0
        return None

    return wrapper


def small_disk():
    return SmallDisk(Path(os.environ[_DISK]))
