"""Runs a test of someone else's program where there is only loopback, since such programs call home."""

import functools
import os
import sys

import psutil

from tests.support.hosts import offline

_INSIDE = "TESTS_ARE_ISOLATED"
_ENTER = f'ip route add 224.0.0.0/4 dev lo; {_INSIDE}=1 exec "$@"'  # mDNS needs the route


def require_isolation():
    up = {name for name, status in psutil.net_if_stats().items() if status.isup}
    assert _INSIDE in os.environ and up == {"lo"}, "Mark the test with `isolated`."


def clean_environment(home, *programs):
    """That of a new user, who has the programs in these folders."""
    return {"HOME": str(home), "LANG": "C.UTF-8", "PATH": ":".join([*map(str, programs), "/usr/bin:/bin"])}


def run_isolated(tests, folder):
    """They must pass, in a pytest of their own. Gives their attempts to reach another machine."""
    options = ["-q", "--tb=short", "-m", "", "-p", "no:cacheprovider", "--basetemp", folder / "inside"]
    command = ["sh", "-ec", _ENTER, "sh", sys.executable, "-m", "pytest", *options, tests]
    return offline.attempts(command, folder)


def isolated(prepare, *, offline_only=True, tolerated=lambda **_: set()):
    """`prepare` runs first, with a network. Then the test starts again without one, in a pytest of its own.

    With `offline_only`, it fails if anything tried to reach another machine, but for what `tolerated` gives
    for its parameters. Its fixtures are set up on both sides, so it should take only `tmp_path` and those.
    """

    def decorate(test):
        @functools.wraps(test)
        def wrapper(tmp_path, **parameters):
            if _INSIDE in os.environ:
                require_isolation()
                return test(tmp_path=tmp_path, **parameters)
            prepare(**parameters)
            name = os.environ["PYTEST_CURRENT_TEST"].removesuffix(" (call)")
            attempts = run_isolated(name, tmp_path) - tolerated(**parameters)
            assert not (offline_only and attempts), attempts
            return None

        return wrapper

    return decorate
