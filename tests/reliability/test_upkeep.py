"""One server owns a home's runs, and nothing loops, hangs or fails in silence."""

import asyncio
import contextlib
import sqlite3
import time
from types import SimpleNamespace

import httpx2
import msgspec
import psutil
import pytest

from appliance.errors import Unavailable
from appliance.media.session import MediaState
from appliance.runs.chats.state import ChatState
from appliance.runs.executors import Executors
from appliance.runs.run_store import Once, Run, RunStore
from appliance.runs.runner import MAX_INTERRUPTIONS, Runner
from appliance.service.models.game_mode import BY_OWNER, GameMode
from appliance.store.database import Database
from appliance.system import files
from tests.support.random_weights import random_models
from tests.support.scripted import ScriptedServer
from tests.support.server import Server, run, wait_until


class EndlessHost:
    """Its model never answers, or with `busy` has a full queue that many times first."""

    def __init__(self, busy=0):
        self.busy, self.reached = busy, asyncio.Event()

    async def tools(self, _key_id):
        return {}

    async def converse(self, *_):
        if (busy := self.busy) > 0:
            self.busy = busy - 1
            raise Unavailable("The queue is full.", retry_after=1)
        self.reached.set()
        yield await asyncio.Future()


def unfinished_chat(database):
    state = msgspec.json.encode(ChatState(request={"messages": []}, media=MediaState("http://pc")))
    RunStore(database).create(Run("run", "chat", "owner", "owner", "queued", "", state=state), [], Once())


@pytest.fixture
def database(home):
    with contextlib.closing(Database(home.database)) as opened:
        unfinished_chat(opened)
        yield opened


@contextlib.asynccontextmanager
async def running(database, lock, host):
    runner = Runner(RunStore(database), lock)
    Executors(runner, host)
    try:
        yield runner
    finally:
        await runner.stop()
        runner.close()


@pytest.mark.anyio
async def test_one_runner_at_a_time_drives_a_homes_runs(home, database):
    first, second = EndlessHost(), EndlessHost()
    async with running(database, home.runs_lock, second) as waiting:
        async with running(database, home.runs_lock, first) as owner:
            await owner.recover()
            await first.reached.wait()
            with pytest.raises(Unavailable, match="another server"):
                await waiting.recover()
            assert not waiting.is_working
        await waiting.recover()
        await second.reached.wait()


@pytest.mark.anyio
async def test_a_chat_run_that_keeps_killing_the_engine_fails_but_a_wait_does_not_count(
    home, database, monkeypatch
):
    monkeypatch.setattr("appliance.runs.runner.RETRY_SECONDS", 0)
    for _ in range(1 + MAX_INTERRUPTIONS):
        async with running(database, home.runs_lock, host := EndlessHost(busy=2)) as runner:
            await runner.recover()
            await asyncio.wait_for(host.reached.wait(), 30)
    async with running(database, home.runs_lock, host := EndlessHost()) as runner:
        await runner.recover()
        *_, last = [each async for each in runner.follow(runner.store.get("run"), -1)]
    assert (last.status, host.reached.is_set()) == ("failed", False)
    assert "keeps stopping" in ChatState.of(last).reason


def test_ask_leaves_the_runs_jobs_and_pause_of_a_home_alone(home, database):
    home.game_mode.write_text(BY_OWNER)
    (job := home.folder("cache/jobs") / "half-made").touch()
    done = run("ask", "Hi", "--max-tokens", 1, home=home.root)
    assert done.returncode == 0, done.stderr
    assert (RunStore(database).get("run").status, job.exists()) == ("queued", True)


def damage(path, table):
    with contextlib.closing(sqlite3.connect(path)) as connection:
        pages = connection.execute(
            "SELECT rootpage FROM sqlite_master WHERE tbl_name = ?", [table]
        ).fetchall()
        size = connection.execute("PRAGMA page_size").fetchone()[0]
    with path.open("r+b") as file:
        for (page,) in pages:
            file.seek((page - 1) * size)
            file.write(b"\xff" * size)


def test_a_damaged_table_is_named_and_the_rest_goes_on(home, caplog):
    Database(home.database).close()
    damage(home.database, "assets")
    with ScriptedServer(home.root, random_models.hybrid()) as server:
        wait_until(lambda: "Clearing old assets failed" in server.http.get("/admin/status").text)
        health = server.http.get("/health").json()
        assert health["status"] == "ok" and "malformed" in health["cause"]
        assert server.http.get("/admin/status").json()["cause"] == health["cause"]
    assert "Restore it from a backup" in caplog.text


def test_a_failed_chore_is_shown_and_started_again_and_the_loop_never_sleeps(home, monkeypatch):
    def shown():
        return server.http.get("/admin/status").json()

    def return_free_pages():
        if is_broken:
            raise ZeroDivisionError

    def retry_if_locked(*arguments, **options):
        with contextlib.suppress(RuntimeError):
            on_loop.append(asyncio.get_running_loop())
        return files.retry_if_locked(*arguments, **options)

    is_broken, on_loop = True, []
    monkeypatch.setattr("appliance.engine.loading.heap.return_free_pages", return_free_pages)
    monkeypatch.setattr("appliance.service.models.model_service.MAINTENANCE_SECONDS", 0.05)
    monkeypatch.setattr("appliance.service.services.CHECK_SECONDS", 0.05)
    for module in ("models.game_mode", "lan.sharing"):
        monkeypatch.setattr(f"appliance.service.{module}.retry_if_locked", retry_if_locked)
    with ScriptedServer(home.root, random_models.hybrid()) as server:
        assert wait_until(lambda: shown()["cause"]) == "Giving memory back failed: ZeroDivisionError()"
        assert sum("ZeroDivisionError" in message for _, message in shown()["errors"]) == 1
        server.http.patch("/admin/settings", json={"pause_for": [psutil.Process().name()]})
        wait_until(lambda: shown()["game_mode"])
        server._loop.call_soon_threadsafe(lambda: server._loop.create_task(asyncio.sleep("no number")))
        wait_until(lambda: any("never retrieved" in message for _, message in shown()["errors"]))
        is_broken = False
        wait_until(lambda: not shown()["cause"])
        server.http.post("/admin/resume").raise_for_status()
        wait_until(lambda: shown()["engines"])
        server.http.delete("/admin/share").raise_for_status()
        home.settings.write_text("prot = 1")
        wait_until(lambda: "settings.toml, line 1" in (shown()["cause"] or ""))
        home.catalogue.write_text("defualt = 'a'")
        wait_until(lambda: "models.toml, line 1" in server.http.get("/health").json().get("cause", ""))
    assert not on_loop


def test_a_second_game_pauses_again_and_a_path_names_its_program(monkeypatch):
    def look(*names):
        processes = [SimpleNamespace(info={"name": name}) for name in names]
        monkeypatch.setattr(psutil, "process_iter", lambda _: processes)
        return mode.watch_programs([r'"C:\Games\First.exe"', "/opt/games/second"])[0]

    mode = GameMode(None)
    assert look("first.exe", None) == "first.exe is running"
    assert look("first.exe") is None  # so that the owner can resume during a game
    assert look("first.exe", "second") == "second is running"


def test_a_bad_file_at_start_is_logged(home):
    home.settings.write_text("prot = 1")
    assert "did you mean port" in run("serve", home=home.root).stderr
    assert "settings.toml, line 1: prot" in home.log.read_text("utf-8")


@pytest.mark.thorough
def test_after_a_crash_a_bad_file_is_named_until_it_is_mended(home):
    def health():
        with contextlib.suppress(httpx2.TransportError):
            return server.http.get("/health", timeout=60).json()
        time.sleep(0.1)
        return {}

    with Server(home.root, "--ctx", 256) as server:
        home.tools.write_text("max_ruonds = 1")
        server.worker().kill()
        assert "tools.toml, line 1" in wait_until(lambda: health().get("cause"), 60)
        for refusal in (server.post(), server.http.get("/admin/events")):  # the app shows the second
            assert refusal.status_code == 503
            assert "did you mean max_rounds" in refusal.json()["error"]["message"]
        home.tools.write_text("max_rounds = 1")
        wait_until(lambda: health() == {"status": "ok"}, 60)
        assert server.say(max_tokens=1)
    log = home.log.read_text("utf-8")
    assert "The worker ended with code" in log and log.count("max_ruonds") == 1
