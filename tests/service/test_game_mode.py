"""Sharing a card with a game. Its back end stands for the driver, which holds memory while it is loaded."""

import contextlib
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx2
import pytest

from tests.service.test_fast_paths import cached
from tests.service.test_model_pool import loaded, status
from tests.support import files
from tests.support.hosts.pretend_cards import TOTAL_MB, PretendCards, holders
from tests.support.inputs import clips
from tests.support.media_server import WORKFLOWS, ended, start, step
from tests.support.peers.comfy import ComfyDouble
from tests.support.peers.hub import Hub
from tests.support.server import Server, make_home, wait_until

pytestmark = [pytest.mark.posix, pytest.mark.thorough]
DRIVER, STARTER = "ggml-cuda", "smollm2-135m-instruct"


@pytest.fixture(scope="module")
def hub():
    with Hub() as running:
        yield running


@pytest.fixture(scope="module")
def gaming(tmp_path_factory, hub):
    folder = tmp_path_factory.mktemp("gaming")
    pretend, home = PretendCards(folder / "engine", "CUDA"), make_home(folder / "home")
    (home / "models.toml").write_text(
        f"game_mode_model = '{STARTER}'\n[models.later]\nrepo = 'acme/later'\nfile = 'later.gguf'"
    )
    with Server(home, "--rate-limit", 0, "--ctx", 2048, HF_ENDPOINT=hub.url, **pretend.variables) as server:
        server.pretend = pretend
        yield server


@pytest.fixture(autouse=True)
def on_the_card(gaming):
    gaming.http.post("/admin/resume")
    assert gaming.say(max_tokens=1)
    assert gaming.pretend.has_worked("CUDA")
    assert len(holders(gaming, DRIVER)) == 1


def test_nothing_stays_on_the_card_and_conversations_resume_on_both_sides(gaming):
    private = gaming.add_key("diary")
    gaming.command("keys", "private", "diary")
    assert max(cached(gaming, private), cached(gaming)) < 10
    written = status(gaming)["tokens"]

    gaming.command("pause")
    gaming.pretend.has_worked("CUDA")
    assert holders(gaming, DRIVER) == []
    assert status(gaming)["tokens"] == written
    assert min(cached(gaming, private), cached(gaming)) > 200
    assert status(gaming)["gpus"][0]["name"] == "CUDA0 Pretend card"
    assert gaming.http.get("/admin/models").json()[0]["fit"] == "GPU"
    assert gaming.http.get("/v1/models").is_success
    assert (holders(gaming, DRIVER), gaming.pretend.has_worked("CUDA")) == ([], False)

    gaming.command("resume")
    assert min(cached(gaming, private), cached(gaming)) > 200
    assert gaming.pretend.has_worked("CUDA")


def test_a_private_prompt_crosses_without_touching_the_disk(gaming):
    gaming.command("cache", "clear")
    private = gaming.add_key("letters")
    gaming.command("keys", "private", "letters")
    assert cached(gaming, private) == 0
    gaming.command("pause")
    assert sum(path.stat().st_size for path in (gaming.home / "cache/prompts").rglob("*.val")) == 0
    assert (cached(gaming, private) > 200, cached(gaming)) == (True, 0)


def test_no_request_is_lost_and_the_monitor_is_told_to_come_back(gaming):
    over = threading.Event()

    def keep_asking():
        codes = []
        while not over.wait(0.1):
            codes.append(httpx2.get(f"{gaming.url}/health", timeout=60, trust_env=False).status_code)
        return codes

    def watch():
        first = gaming.http.get("/admin/events").text
        with gaming.http.stream("GET", "/admin/events") as again:
            return first.splitlines()[-2], again.status_code

    with ThreadPoolExecutor() as threads:
        watching = threads.submit(watch)
        running = threads.submit(gaming.chat, max_tokens=100, ignore_eos=True)
        asking = threads.submit(keep_asking)
        try:
            wait_until(lambda: status(gaming)["requests"])
            assert gaming.http.post("/admin/pause").status_code == 204
            assert gaming.say(max_tokens=1)
            wait_until(lambda: not holders(gaming, DRIVER))
        finally:
            over.set()
        assert running.result()["usage"]["completion_tokens"] == 100
        assert set(asking.result()) == {200}
        assert watching.result() == ("data: [DONE]", 200)


def test_a_download_goes_on(gaming, hub):
    hub.repos["acme/later"] = {"later.gguf": files.vocabulary_path("gpt-2").read_bytes()}
    hub.flowing.clear()
    assert gaming.http.post("/admin/models/pull", json={"model": "later"}).is_success
    wait_until(lambda: any(download["done"] for download in status(gaming)["downloads"]))
    gaming.command("pause")
    assert holders(gaming, DRIVER) == []
    hub.flowing.set()
    wait_until((gaming.home / "models/acme/later/later.gguf").exists)
    assert any(resumed_at for _, resumed_at in hub.requests)


def test_a_run_that_waits_for_the_card_crosses_and_ends_after_the_game(gaming, tmp_path):
    video, catalogue = clips.make_clip(tmp_path / "a.mp4").read_bytes(), gaming.home / "models.toml"
    with ComfyDouble() as comfy, ThreadPoolExecutor() as threads:
        comfy.respond = lambda _graph: ("a.mp4", video)
        table = f"backend = 'comfyui'\nurl = '{comfy.url}'\nworkflows.video = 'ltx-video'\nsize_gb = 0.1"
        catalogue.write_text(f"{(before := catalogue.read_text())}\n[models.video]\n{table}")
        with socket.create_connection(("127.0.0.1", gaming.http.base_url.port)) as slow:
            head = (
                f"POST /tokenize HTTP/1.1\r\nhost: a\r\napi-key: {gaming.key}\r\ncontent-length: 15\r\n\r\n"
            )
            slow.sendall(head.encode())  # until its body has come, the first worker stays
            status(gaming)
            gaming.http.post("/admin/pause")
            waiting = start(gaming, [step("generate_video", prompt="a")])
            following = threads.submit(follow, gaming, waiting)
            assert holders(gaming, DRIVER)
            slow.sendall(b'{"content":"a"}')
            assert slow.recv(100).startswith(b"HTTP/1.1 200")
        wait_until(lambda: not holders(gaming, DRIVER))
        following.result(timeout=30)
        gaming.http.post("/admin/resume")
        assert ended(gaming, waiting)["status"] == "completed"
    catalogue.write_text(before)


def follow(server, run):
    with contextlib.suppress(httpx2.TransportError):
        server.http.get(f"{WORKFLOWS}/{run}/events/stream").raise_for_status()


def test_resuming_at_once_brings_the_model_back(gaming):
    assert [gaming.http.post(f"/admin/{step}").status_code for step in ("pause", "resume")] == [204, 204]
    wait_until(lambda: loaded(gaming) == {STARTER} and holders(gaming, DRIVER))


def test_a_game_that_nobody_announced_gets_room_and_no_request_fails(gaming):
    def used():
        return status(gaming)["gpus"][0]["used"] >> 20

    ours = used()
    gaming.pretend.others_take("CUDA", others := TOTAL_MB - ours - 50)
    try:
        wait_until(lambda: gaming.say(max_tokens=4) and used() < others + ours / 2, seconds=60)
        assert "gets a smaller plan" in (gaming.home / "logs/server.log").read_text()
    finally:
        gaming.pretend.others_take("CUDA", 0)
        gaming.http.post("/admin/models/unload", json={"model": STARTER})
