"""A PC that has only the executable."""

import ast
import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.support.allocations import allocated_bytes
from tests.support.server import Server

NAME = "appliance.exe" if sys.platform == "win32" else "appliance"
JAPAN = [{"role": "user", "content": "What is the capital of Japan?"}]


class Machine:
    """A folder with the executable in it, and an environment that knows nothing else."""

    def __init__(self, folder, built):
        self.folder, self.home = folder, folder / "home"
        for name in ("stick", "tmp", "user"):
            (folder / name).mkdir()
        self.program = shutil.copy(built, folder / "stick" / NAME)
        places = dict.fromkeys(["TMPDIR", "TEMP"], folder / "tmp") | dict.fromkeys(
            ["HOME", "USERPROFILE"], folder / "user"
        )
        self.env = {
            name: str(path)
            for name, path in (places | {"PATH": folder / "none", "APPLIANCE_HOME": self.home}).items()
        }
        inherited = "SYSTEMROOT", "KMP_AFFINITY", "GOMP_SPINCOUNT"
        self.env |= {name: os.environ[name] for name in inherited if name in os.environ}
        self.home.mkdir()

    def run(self, *arguments, **variables):
        done = subprocess.run(
            [self.program, *arguments],
            env=self.env | variables,
            cwd=self.folder,
            input="",
            capture_output=True,
            encoding="utf-8",
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def serve(self, *options, **variables):
        return Server(self.home, *options, command=[self.program], env=self.env, **variables)

    def assert_estimates_hold(self, **devices):
        """Of the latest load. `devices` has llama.cpp's name for each of ours."""
        log = (self.home / "logs" / "server.log").read_text().rpartition("loaded meta data")[2]
        expected, real = ast.literal_eval(re.search("Expected bytes: (.*)", log)[1]), allocated_bytes(log)
        for ours, theirs in devices.items():
            print(f">> {ours}: estimated at {expected[ours] / real[theirs]:.2f}x")
            assert expected[ours] == pytest.approx(real[theirs], rel=0.1)
