import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from appliance.errors import ApplianceError
from appliance.store.database import Database
from appliance.store.disk_cache import open_cache


def test_a_newer_format_is_refused_untouched(home):
    with closing(sqlite3.connect(home.database)) as connection:
        connection.execute("PRAGMA user_version = 999")
        with pytest.raises(ApplianceError, match="newer Appliance"):
            Database(home.database)
        assert connection.execute("SELECT count(*) FROM sqlite_master").fetchone() == (0,)


def test_a_failed_transaction_leaves_nothing(home):
    with closing(Database(home.database)) as database:
        with pytest.raises(ZeroDivisionError), database.transaction():
            with database.transaction():
                database.execute("INSERT INTO secrets VALUES ('a', 'b')")
            raise ZeroDivisionError
        assert database.execute("SELECT * FROM secrets") == []


def test_reading_waits_for_no_writer_and_sees_only_what_is_committed(home):
    with closing(Database(home.database)) as database, ThreadPoolExecutor() as other:
        with database.transaction():
            database.execute("INSERT INTO secrets VALUES ('a', 'b')")
            assert len(database.execute("SELECT * FROM secrets")) == 1
            assert other.submit(database.execute, "SELECT * FROM secrets").result(60) == []
        assert len(other.submit(database.execute, "SELECT * FROM secrets").result(60)) == 1


def test_a_cache_never_unpickles(tmp_path):
    with open_cache(tmp_path) as cache:
        cache["planted"] = {"an": "object"}
        assert cache["planted"] is None
