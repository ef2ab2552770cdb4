"""A real terminal, through tmux."""

import itertools
import os
import shlex
import shutil
import subprocess

import pytest

from tests.support.installs import from_conda
from tests.support.server import wait_until

needs_tmux = pytest.mark.skipif(os.name == "nt", reason="Windows has no tmux")
_SERVERS = itertools.count()


class Terminal:
    def __init__(self, folder, command, environment):
        tmux = shutil.which("tmux") or from_conda("tmux", "tmux=3.6a") / "bin/tmux"
        self._tmux = [tmux, "-u", "-f", os.devnull, "-S", folder / f"t{next(_SERVERS)}"]
        line = f"{shlex.join(map(str, command))}; echo ended with $?; read wait"
        start = ["new-session", "-d", "-x", "80", "-y", "24", "-c", folder, line]
        subprocess.run(
            [*self._tmux, *start], env=environment | {"LANG": "C.UTF-8", "SHELL": "/bin/sh"}, check=True
        )

    def _run(self, *arguments):
        return subprocess.check_output([*self._tmux, *arguments], encoding="utf-8")

    def press(self, *keys):
        self._run("send-keys", *keys)

    def screen(self):
        return self._run("capture-pane", "-p")

    def sees(self, text, seconds=60):
        try:
            wait_until(lambda: text in self.screen(), seconds)
        except AssertionError:
            pytest.fail(f"No {text!r} on:\n{self.screen()}")

    @property
    def shell_pid(self):
        return int(self._run("display", "-p", "#{pane_pid}"))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._run("kill-server")
