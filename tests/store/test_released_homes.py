"""Each folder in homes/ is a home as a release left it, and is never edited.

The database is a dump, the assets are base64, and times are a century ahead so that nothing expires. The
JSON file beside it has what that release answered. Its keys were made for this, and open nothing else.
"""

import base64
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from appliance.access.keys import KeyStore
from appliance.engine.hardware.tuning import Tunings
from appliance.errors import ApplianceError
from appliance.store.database import Database
from appliance.store.migrations import MIGRATIONS
from tests.support.media_server import WORKFLOWS, ended
from tests.support.server import Server

HOMES = Path(__file__).with_name("homes")


def restore(version, home):
    shutil.copytree(HOMES / str(version), home.root, dirs_exist_ok=True)
    with closing(sqlite3.connect(home.database)) as connection:
        connection.executescript((home.root / "appliance.sql").read_text("utf-8"))
    for path in home.root.glob("assets/*.base64"):
        path.with_suffix("").write_bytes(base64.b64decode(path.read_text()))
    return json.loads((HOMES / f"{version}.json").read_text())


def without_additions(now, then):
    """A later release may add fields."""
    if isinstance(now, dict) and isinstance(then, dict):
        return {key: without_additions(value, then[key]) for key, value in now.items() if key in then}
    if isinstance(now, list) and isinstance(then, list) and len(now) == len(then):
        return [*map(without_additions, now, then)]
    return now


@pytest.mark.parametrize(
    "version",
    [1, *(pytest.param(later, marks=pytest.mark.thorough) for later in range(2, len(MIGRATIONS) + 1))],
)
def test_a_released_home_opens_whole(home, version):
    released = restore(version, home)
    with Server(home.root) as server:
        for path, answer in released["answers"].items():
            assert without_additions(server.http.get(path).json(), answer) == answer
        for path in home.root.glob("assets/*.png"):
            assert server.http.get(f"/assets/{path.name}").content == path.read_bytes()
        assert server.post(released["live_key"], model="small").status_code == 200
        assert server.post(released["revoked_key"]).status_code == 401
        assert server.sdk.responses.create(
            model="default", input="More.", previous_response_id=released["response"]
        ).output_text
        server.http.post(f"{WORKFLOWS}/{released['waiting']}/resume").raise_for_status()
        assert ended(server, released["waiting"])["status"] == "completed"
    assert [tuned.batch_size for tuned in Tunings(home.tuning)._read().values()] == [256]


def test_migrating_the_first_format_keeps_every_value_and_leaves_built_in_tools_on(home):
    def tables():
        with closing(sqlite3.connect(home.database)) as connection:
            connection.row_factory = sqlite3.Row
            names = [
                row[0] for row in connection.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
            ]
            return {name: [*map(dict, connection.execute(f"SELECT * FROM {name}"))] for name in names}

    restore(1, home)
    before = tables()
    for chat in before["conversations"]:
        del chat["words"]  # a copy of its text
    Database(home.database).close()
    assert without_additions(tables(), before) == before
    assert [key["built_in_tools"] for key in tables()["keys"]] == [1, 1, 1]


def test_what_an_earlier_format_stored_keeps_its_files(home):
    restore(3, home)
    with closing(Database(home.database)) as database:
        held = {asset for (asset,) in database.execute("SELECT asset FROM holds")}
    assert held == {path.name for path in home.root.glob("assets/*.png")}


def test_a_stored_programs_key_is_shown_again(home):
    released = restore(2, home)
    with closing(Database(home.database)) as database:
        key, secret = KeyStore(database).for_program("codex", 0)
    assert (secret, key.built_in_tools) == (released["program_key"], False)


def test_a_stored_guest_stays_a_guest(home):
    released = restore(3, home)
    with closing(Database(home.database)) as database:
        keys = KeyStore(database)
        assert [key.name for key in keys.all() if key.guest] == [keys.by_secret(released["guest_key"]).name]


def test_a_migration_is_all_or_nothing(home, monkeypatch):
    def opened_with(*statements):
        monkeypatch.setattr("appliance.store.database.MIGRATIONS", [*MIGRATIONS, statements])
        return closing(Database(home.database))

    restore(1, home)
    addition = "ALTER TABLE keys ADD COLUMN note TEXT DEFAULT 'none'"
    with pytest.raises(ApplianceError, match="no such table"):
        opened_with(addition, "DROP TABLE absent")
    with opened_with(addition) as database:
        assert database.execute("PRAGMA user_version")[0][0] == len(MIGRATIONS) + 1
        assert database.execute("SELECT note FROM keys WHERE name = 'tablet'")[0][0] == "none"
