"""Nothing that a user made goes without being asked for."""

import time
from contextlib import closing

import pytest

from appliance.errors import TooLarge, Unavailable
from appliance.media.assets import AssetStore
from appliance.runs.replay.replay_store import ReplayStore
from appliance.runs.run_store import Once, Run, RunStore
from appliance.store import clock
from appliance.store.conversations import ConversationStore, SavedConversation, SavedMessage
from appliance.store.database import Database
from appliance.store.responses import ResponseStore
from appliance.store.settings import Settings, save_settings

DAY = 86400


class Stores:
    def __init__(self, home):
        self.home, self.database = home, Database(home.database)
        self.assets = AssetStore(home, self.database, Settings(asset_mb=1))
        self.chats, self.runs = ConversationStore(self.database), RunStore(self.database)
        self.responses, self.replays = ResponseStore(self.database), ReplayStore(self.database)

    def add(self, owner="me", size=1000):
        (path := self.home.root / "new").write_bytes(bytes(size))
        return self.assets.add(owner, path, {"extension": "png"})

    def save(self, text, owner="me", name="chat"):
        self.chats.save(owner, name, SavedConversation(messages=[SavedMessage("assistant", text)]))

    def respond(self, name, text=""):
        self.responses.save("me", text, {"id": name, "previous_response_id": None, "output": []})

    def tidy(self):
        self.database.save_clock()
        self.runs.expire()
        self.replays.expire().result()
        self.assets.tidy()

    def has(self, asset):
        assert bool(self.assets.get(asset.id)) == asset.path.exists()
        return asset.path.exists()

    def close(self):
        self.replays.close()
        self.database.close()


@pytest.fixture
def stores(home):
    with closing(Stores(home)) as opened:
        yield opened


@pytest.fixture
def move_clock(monkeypatch):
    real, ahead = time.time, [0]
    monkeypatch.setattr(time, "time", lambda: real() + sum(ahead))
    return lambda days: ahead.append(days * DAY)


def test_an_asset_lasts_as_long_as_whatever_names_it(stores, monkeypatch):
    def after(days):
        later = clock.uptime() + days * DAY
        monkeypatch.setattr(clock, "uptime", lambda: later)
        stores.tidy()
        return [stores.has(asset) for asset in assets]

    assets = in_chat, in_run, in_response, loose = [stores.add() for _ in range(4)]
    stores.save(f"![a cat](http://pc/assets/{in_chat.id})")
    stores.save(loose.id, owner="another")
    stores.runs.create(Run("run", "workflow", "me", "me", "running", "", state=b"{}"), [], Once())
    stores.runs.commit("run", "completed", f'["{in_run.id}"]'.encode(), [])
    stores.respond("response", in_response.id)
    assert after(8) == [True, True, True, False]
    stores.responses.delete("me", "response")
    assert after(23) == [True, False, False, False]
    stores.chats.delete("me", "chat")
    assert not any(after(1))


def test_kept_assets_never_make_room_and_fill_only_their_own_keys_share(stores):
    kept = [stores.add(size=300_000) for _ in range(3)]
    stores.save(" ".join(asset.id for asset in kept))
    with pytest.raises(TooLarge, match="Delete some chats"):
        stores.add(size=300_000)
    others = [stores.add("another", 300_000) for _ in range(4)]
    assert [stores.has(asset) for asset in (*kept, *others)] == [True] * 3 + [False] + [True] * 3


def test_an_asset_that_fails_to_be_stored_costs_no_other(stores):
    earlier = stores.add(size=900_000)
    stores.database.execute(
        "CREATE TRIGGER full BEFORE INSERT ON assets BEGIN SELECT RAISE(FAIL, 'the disk is full'); END"
    )
    with pytest.raises(Unavailable):
        stores.add(size=900_000)
    assert stores.has(earlier)
    assert [*earlier.path.parent.iterdir()] == [earlier.path]


@pytest.mark.parametrize("days", [365, 8, -365])
@pytest.mark.parametrize("restarts", [False, True])
def test_a_jump_of_the_clock_and_its_correction_erase_nothing(home, move_clock, days, restarts):
    stores, assets = Stores(home), []
    for name, jump in (("before", days), ("during", -days), ("after", 0)):
        assets.append(stores.add())
        stores.respond(name)
        stores.runs.create(Run(name, "workflow", "me", "me", "completed", "", state=b"{}"), [], Once())
        stores.replays.ingest("me", {"run_id": name, "schemaVersion": 2}).result()
        move_clock(jump)
        if restarts:
            stores.close()
            stores = Stores(home)
        stores.tidy()
    with closing(stores):
        assert all(map(stores.has, assets))
        for name in ("before", "during", "after"):
            assert stores.runs.get(name) and stores.responses.get("me", name)
            assert stores.replays.get("me", name).result()


def test_no_jump_ages_anything_while_it_runs_but_a_night_between_runs_does(move_clock, monkeypatch):
    monkeypatch.setattr(clock, "uptime", lambda: 5)
    running = clock.Clock(time.time(), 0)
    began = running.now()
    for _ in range(40):
        move_clock(1)
        assert running.now() == began
    stored = running.readings()
    move_clock(0.5)
    assert clock.Clock(*stored).now() == pytest.approx(DAY / 2, abs=600)


@pytest.mark.posix
def test_a_linked_settings_file_stays_a_link(home, tmp_path):
    (mine := tmp_path / "mine.toml").write_text("port = 1\n")
    home.settings.symlink_to(mine)
    save_settings(home, port=2)
    assert (home.settings.is_symlink(), mine.read_text()) == (True, "port = 2\n")


def test_chats_take_their_own_size_on_disk_and_are_still_found(home):
    with closing(Stores(home)) as stores:
        for number in range(8):
            stores.save("Some words. " * 40_000 + f'"STRASSE"{number}', name=str(number))
        assert [found.id for found in stores.chats.search("me", 'words "Straße"3')] == ["3"]
        assert stores.chats.search("me", "assistant") == stores.chats.search("another", "words") == []
    assert home.database.stat().st_size < 1.1 * 8 * 480_000
