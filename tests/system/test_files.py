"""Files that something else has open, which only Windows minds, and who may open ours."""

import logging
import shutil
import threading
from contextlib import closing, contextmanager

import pytest

from appliance.errors import ApplianceError
from appliance.media.assets import AssetStore
from appliance.server import logs
from appliance.store.database import Database
from appliance.store.disk_cache import open_cache
from appliance.store.home import Home, write_private
from appliance.store.settings import Settings
from appliance.system import files
from tests.support import files as test_files
from tests.support.peers.hub import Hub
from tests.support.server import Server, run


@contextmanager
def being_scanned(path):
    with path.open("rb") as file:
        (timer := threading.Timer(0.2, file.close)).start()
        yield
        timer.join()


def test_a_file_is_replaced_once_its_reader_lets_go(home):
    write_private(home.catalogue, "old")
    with being_scanned(home.catalogue):
        write_private(home.catalogue, "new")
    assert home.catalogue.read_text() == "new"


@pytest.mark.windows
def test_a_file_that_stays_open_is_named_and_kept(home, monkeypatch):
    monkeypatch.setattr(files, "PATIENCE_SECONDS", 0.1)
    write_private(home.catalogue, "old")
    with home.catalogue.open(), pytest.raises(ApplianceError, match=r"models\.toml.*another program"):
        write_private(home.catalogue, "new")
    assert [path.read_text() for path in home.root.glob("*models.toml*")] == ["old"]


def test_a_log_that_is_being_read_rotates_and_loses_nothing(home, monkeypatch):
    monkeypatch.setattr(logs, "LOG_BYTES", 1000)
    with closing(logs.LogFile(home.log)) as handler, home.log.open():
        for number in range(30):
            handler.handle(logging.makeLogRecord({"msg": f"{number:099}"}))
    kept = [home.log.with_name(f"server.log{end}").read_text().split() for end in (".2", ".1", "")]
    assert [int(line) for lines in kept for line in lines] == list(range(30))
    assert max(map(len, kept)) <= 11


def test_a_cache_entry_that_is_being_read_leaves_no_file(tmp_path):
    with open_cache(tmp_path) as cache:
        cache.set("state", bytes(1 << 16))
        with being_scanned(next(tmp_path.rglob("*.val"))):
            cache.delete("state")
    assert not list(tmp_path.rglob("*.val"))


def test_an_asset_that_is_being_served_is_deleted_later(home):
    with closing(Database(home.database)) as database:
        store = AssetStore(home, database, Settings(asset_mb=1))
        with store.scratch() as folder:
            (folder / "made").write_bytes(bytes(1000))
            asset = store.add("owner", folder / "made", {"extension": "png"})
        assert not folder.exists()
        with asset.path.open("rb"):
            store.trim(1 << 20)
        store.trim()
        assert not asset.path.exists()


@pytest.mark.thorough
def test_the_command_removes_a_model_that_the_server_has_loaded(home):
    with Hub() as hub:
        hub.repos["lab/tiny"] = {"tiny.gguf": test_files.starter().read_bytes()}
        assert run("models", "pull", "lab/tiny", home=home.root, HF_ENDPOINT=hub.url).returncode == 0
    with Server(home.root, "--ctx", 256) as server:
        server.http.post("/admin/models/load", json={"model": "tiny"}).raise_for_status()
        assert server.command("models", "remove", "tiny").startswith("Deleted")
        assert "Unloaded tiny" in home.log.read_text("utf-8")
    assert not list(home.root.glob("models/**/*.gguf"))
    shutil.rmtree(home.root)  # nothing of ours is still open


@pytest.mark.windows
@pytest.mark.wine
def test_access_is_given_to_the_user_by_name(tmp_path, monkeypatch):
    """Wine enforces no access list, so this looks at what is asked for."""
    import win32api
    import win32security

    asked, apply = {}, win32security.SetNamedSecurityInfo

    def record(path, kind, what, owner, group, wanted, audit):
        assert what & win32security.PROTECTED_DACL_SECURITY_INFORMATION
        entries = map(wanted.GetAce, range(wanted.GetAceCount()))
        asked[path] = [(win32security.ConvertSidToStringSid(sid), *how, mask) for how, mask, sid in entries]
        apply(path, kind, what, owner, group, wanted, audit)

    monkeypatch.setattr(win32security, "SetNamedSecurityInfo", record)
    write_private(Home.open(tmp_path / "new").owner_key, "secret")
    user = win32security.ConvertSidToStringSid(
        win32security.LookupAccountName(None, win32api.GetUserName())[0]
    )
    allow, inherited_by_all, full = 0, 3, 0x1F01FF
    assert list(asked.values()) == [
        [(who, allow, flags, full) for who in (user, "S-1-5-18", "S-1-5-32-544")]
        for flags in (inherited_by_all, 0)
    ]
