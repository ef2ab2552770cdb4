"""Files, workflows and running work go with what they belong to."""

import random
import re
import stat
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from appliance.media.assets import AssetStore
from appliance.service.deletion import stored_copies
from appliance.store.database import Database
from appliance.store.home import Home
from appliance.store.settings import Settings
from tests.privacy.bytes_left import found_in, from_outside
from tests.support.inputs import samples
from tests.support.media_server import WORKFLOWS, start, step
from tests.support.server import wait_until
from tests.tools.conftest import call


def bearer(key):
    return {"authorization": f"Bearer {key}"}


def draw(server, key, prompt, **body):
    """The link of a picture that a chat made, which was also given one."""
    server.will_say(call("generate_image", prompt=prompt), "There.")
    given = [{"kind": "image", "data_uri": samples.uri(samples.png(7))}]
    reply = server.post(key, media_references=given, **body).json()
    return reply["sogni_tool_results"][0]["output_assets"][0]["url"]


def left(server, secrets):
    return found_in(server.home.root, secrets, from_outside)


def assets(server):
    return {path.name for path in server.home.root.glob("assets/*")}


@pytest.mark.parametrize("names_itself", [True, False])
def test_a_chat_takes_its_files_and_workflows_but_not_another_chats(media_server, names_itself):
    server, key = media_server, media_server.add_key(f"painter {names_itself}")
    before, secret = assets(server), {"prompt": f"a heron, {names_itself}".encode()}
    link = draw(server, key, secret["prompt"].decode(), chat_id="a" if names_itself else "")
    messages = [{"role": "user", "content": "Hello!"}, {"role": "assistant", "content": f"![]({link})"}]
    for chat in "ab":
        server.http.put(f"/app/conversations/{chat}", json={"messages": messages}, headers=bearer(key))
    assert (len(assets(server) - before), left(server, secret)) == (2, {"prompt"})
    server.http.delete("/app/conversations/a", headers=bearer(key)).raise_for_status()
    assert (assets(server) - before, left(server, secret)) == ({link.split("/")[-1]}, set())
    server.http.delete("/app/conversations/b", headers=bearer(key)).raise_for_status()
    assert (assets(server) - before, server.http.get(link).status_code) == (set(), 404)


def test_without_store_only_the_result_is_kept(media_server):
    before = assets(media_server)
    link = draw(media_server, None, "an egret", store=False)
    assert assets(media_server) - before == {link.split("/")[-1]}
    media_server.http.get("/v1/replay/records")  # which waits for any that is being written
    assert left(media_server, {"prompt": b"an egret"}) == set()


def test_revoking_ends_a_keys_streams_and_runs_and_takes_its_files(media_server, monkeypatch):
    server, key = media_server, media_server.add_key("evicted")
    before, link = assets(server), draw(server, key, "a stork")
    held, let_go = threading.Semaphore(0), threading.Event()

    def hold(*_):
        held.release()
        return let_go.wait(60) and ""

    monkeypatch.setattr(server.comfy, "objections", lambda node: hold() or [])
    workflow = start(server, [step("generate_video", prompt="a stork")], key)
    assert held.acquire(timeout=60)
    server.will_say(hold)
    with ThreadPoolExecutor() as pool:
        feed = pool.submit(server.http.get, f"{WORKFLOWS}/{workflow}/events/stream", headers=bearer(key))
        streams = [pool.submit(server.post, key, stream=True, sogni_tools=False) for _ in range(3)]
        requests = server.services.activity.requests
        wait_until(lambda: sum(bool(each.request_state.jobs) for each in [*requests.values()]) == 3)
        monkeypatch.setattr("appliance.media.generation.comfyui.queued_job.WITHDRAWAL_SECONDS", 0.01)
        revoking = pool.submit(server.http.delete, "/admin/keys/evicted")
        try:
            assert all("revoked" in stream.result(60).text for stream in streams)
            assert "revoked" in feed.result(60).text
        finally:
            let_go.set()
        assert revoking.result(60).status_code == 204
    server.will_say()
    assert (requests, server.services.runner.is_working) == ({}, False)
    assert (assets(server) - before, server.http.get(link).status_code) == (set(), 404)
    assert left(server, {"prompt": b"a stork"}) == set()


@pytest.mark.parametrize("is_prevented", [False, True])
def test_no_piece_of_a_row_is_left_where_sqlite_had_it_before(home, monkeypatch, is_prevented):
    """Zeroing the deleted rows alone leaves some of these. A rewrite that was prevented is made up for."""
    pick, live, dead = random.Random(1), [], {}
    with closing(Database(home.database)) as database:
        copies = stored_copies.StoredCopies(database, AssetStore(home, database, Settings()))
        database.execute("INSERT INTO secrets VALUES ('ballast', zeroblob(20 << 20))")
        if is_prevented:
            monkeypatch.setattr(copies, "_rewrite", database.empty_log)
        with copies.deleting():
            for number in range(6000):
                live.append(name := f"<{number:06}>")
                database.execute("INSERT INTO secrets VALUES (?, ?)", name, name * pick.randint(3, 150))
                if pick.random() < 0.6:
                    database.execute(
                        "DELETE FROM secrets WHERE name = ?", gone := live.pop(pick.randrange(len(live)))
                    )
                    dead[gone] = gone.encode()
        assert bool(_left(home, dead)) == is_prevented
        monkeypatch.undo()
        copies.rewrite_if_due()
        assert _left(home, dead) == set()


def _left(home, dead):
    data = b"".join(path.read_bytes() for path in home.root.glob("appliance.db*"))
    return set(re.findall(rb"<\d{6}>", data)) & set(dead.values())


def open_to_others(root):
    return {str(p.relative_to(root)) for p in (root, *root.rglob("*")) if p.lstat().st_mode & 0o077}


@pytest.mark.posix
def test_a_folder_that_was_made_by_hand_becomes_private_but_for_others_files(tmp_path):
    for name in ("cache/prompts/a.val", "logs/server.log", "assets/a.png", "appliance.db-wal", "thesis.txt"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    for path in (tmp_path, *tmp_path.rglob("*")):
        path.chmod(0o755)
    (tmp_path / "cache/link").symlink_to(tmp_path / "thesis.txt")
    Home.open(tmp_path)
    assert open_to_others(tmp_path) == {"thesis.txt", "cache/link"}
    tmp_path.chmod(0o1777)  # like /tmp, which others need
    Home.open(tmp_path)
    assert stat.S_IMODE(tmp_path.stat().st_mode) == 0o1777
