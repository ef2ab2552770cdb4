import sqlite3
import time
import zlib
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from appliance.runs.redaction import redact
from appliance.runs.replay.replay_store import ReplayStore
from appliance.runs.run_store import Once, Run, RunStore
from appliance.store.database import Database
from tests.support.media_server import WORKFLOWS, ended, start, step
from tests.support.random_weights import random_models
from tests.support.scripted import ScriptedServer

SECRET = "Zq9Zq9Zq9Zq9Zq9Zq9Zq9"
LEAKS = [
    f"Authorization: Bearer {SECRET}",
    f"sk-{SECRET}",
    f"eyJhbGciOiJI.{SECRET}.{SECRET}",
    f"https://a.example/b?X-Amz-Signature={SECRET}&c=1",
    f"-----BEGIN PRIVATE KEY-----\n{SECRET}\n-----END PRIVATE KEY-----",
    f'{{"api_key": "{SECRET}"}}',
    f"postgres://me:{SECRET}@db",
]


@given(st.text(), st.sampled_from(LEAKS), st.text())
def test_a_secret_goes_wherever_it_stands(before, leak, after):
    assert SECRET not in str(redact({"a": [f"{before} {leak} {after}"], "password": SECRET}))


def test_ordinary_text_stays_and_hostile_text_is_quick():
    record = {"max_tokens": 5, "text": "The bearer of a secret token asked: what is my password?"}
    assert redact(record) == record
    started = time.process_time()
    for piece in ("eyJ", "-----BEGIN A-----", "://a:", "sk-", "bearer ", "0"):
        redact(piece * 50_000)
    assert time.process_time() - started < 3


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("/v1/chat/completions", "messages"),
        ("/v1/messages", "messages"),
        ("/api/chat", "messages"),
        ("/v1/responses", "input"),
        ("/v1/completions", "prompt"),
    ],
)
def test_each_dialect_is_recorded_with_no_secret_on_the_disk(qwen, path, body):
    text = f"{path} {qwen.key} {' '.join(LEAKS)}"
    qwen.will_say(f"Use sk-{SECRET}")
    asked = text if body == "prompt" else [{"role": "user", "content": text}]
    assert qwen.http.post(path, json={body: asked}).status_code == 200
    latest = qwen.http.get("/v1/replay/records").json()["records"][0]
    assert latest["userRequest"].split()[:2] == [path, "[REDACTED]"]
    assert latest["finalResponse"] == "Use [REDACTED]"
    if path == "/v1/responses":
        assert latest["chatId"].startswith("resp_")
    with closing(sqlite3.connect(qwen.home.database)) as database:
        stored = b"".join(
            summary + zlib.decompress(record)
            for summary, record in database.execute("SELECT summary, record FROM replays")
        )
    assert SECRET.encode() not in stored
    assert qwen.key.encode() not in stored


def test_the_owner_can_turn_it_off(tmp_path):
    (tmp_path / "settings.toml").write_text("record_replays = false")
    with ScriptedServer(tmp_path, random_models.hybrid()) as server:
        server.chat()
        assert server.http.get("/v1/replay/records").json() == {"records": []}


def test_records_and_runs_last_thirty_days(home, monkeypatch):
    database = Database(home.database)
    now = time.time()
    replays = ReplayStore(database)
    runs = RunStore(database)
    replays.ingest("me", {"run_id": "a", "schemaVersion": 2}).result()
    for status in ("completed", "running"):
        runs.create(Run(status, "workflow", "me", "me", status, "", state=b"{}"), [("custom", {})], Once())
    for days, kept in ((29, 1), (31, 0)):
        monkeypatch.setattr(database.clock, "now", lambda days=days: now + days * 86400)
        replays.expire().result()
        runs.expire()
        assert [
            database.execute(f"SELECT count(*) FROM {table}")[0][0]
            for table in ("replays", "runs", "run_events")
        ] == [kept, 1 + kept, 1 + kept]


@pytest.mark.thorough
def test_listing_is_quick_with_100_000_of_each(tmp_path):
    with ScriptedServer(tmp_path, random_models.hybrid()) as server:
        server.chat()
        ended(server, start(server, [step("finalize_response", outcome="success")]))
        numbers = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 100000)"
        database = server.services.database
        database.execute(
            f"{numbers} INSERT INTO replays"
            " SELECT owner, i, created - i, size, summary, record, touched FROM n, replays"
        )
        database.execute(
            f"{numbers} INSERT INTO runs SELECT i, kind, owner, key_id, status, title,"
            " created - i, updated - i, NULL, '', state, touched FROM n, runs"
        )
        for path in (
            "/v1/replay/records?limit=200",
            f"{WORKFLOWS}?limit=200",
            f"{WORKFLOWS}?offset=99000",
            "/admin/runs",
        ):
            replies = [server.http.get(path) for _ in range(5)]
            print(path, seconds := min(reply.elapsed.total_seconds() for reply in replies))
            assert len(replies[0].content) > 5000
            assert seconds < 0.2
