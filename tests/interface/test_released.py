"""A program written against a release keeps working: all that it could name still exists."""

import tomllib
from pathlib import Path

import pytest

from bootstrap.native import ROOT
from tests.interface.listing import listing

RELEASES = sorted(Path(__file__).with_name("released").glob("*.txt"))
CHANGES = tomllib.loads(Path(__file__).with_name("changes.toml").read_text("utf-8"))


@pytest.fixture(scope="module")
def current(server):
    return listing(server)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_nothing_that_was_released_is_gone(current, release):
    released = set(release.read_text("utf-8").splitlines())
    assert {line.split()[0] for line in released} == {"route", "command", "setting", "variable", "metric"}
    deliberate = {line for change in CHANGES.values() for line in change["gone"]}
    assert sorted(released - current) == sorted(released & deliberate)


def test_each_deliberate_change_is_in_the_changelog():
    changelog = " ".join((ROOT / "CHANGELOG.md").read_text("utf-8").split())
    assert [name for name, change in CHANGES.items() if change["changelog"] not in changelog] == []
