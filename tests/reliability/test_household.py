"""Several keys use one home through kills, jumps of the clock and a full disk, in a random order."""

import contextlib
import os
import random
from collections import Counter

import httpx2
import pytest
import tomlkit

from appliance.cli.connection import child_server
from tests.runs.workflows.test_recovery import pull_the_plug
from tests.support.hosts.small_disk import on_small_disk, small_disk
from tests.support.media_server import WORKFLOWS, ended, step
from tests.support.peers.image_endpoint import ImageEndpoint
from tests.support.server import Server, has_ended, run, wait_until

pytestmark = pytest.mark.posix

CHATS = "/app/conversations"
# Only the server's processes see this clock.
_CLOCK = """
import pathlib, time
real, offset = time.time, pathlib.Path(__file__).with_name("offset")
time.time = lambda: real() + float(offset.readlink().name)
"""


def chat(text):
    return {"messages": [{"role": "user", "content": text}]}


def is_healthy(server):
    with contextlib.suppress(httpx2.TransportError):
        return server.http.get("/health", timeout=30).is_success


def kill_worker(server):
    worker = server.worker()
    worker.kill()
    wait_until(lambda: has_ended(worker) and is_healthy(server), 90)


class Household:
    """What the server has acknowledged, by key and path, and the moves that change it."""

    def __init__(self, folder, endpoint, seed):
        self.disk, self.folder, self.endpoint = small_disk(), folder, endpoint
        self.chance, self.counts = random.Random(seed), Counter()
        models = {"models": {"paid": {"backend": "openai", "url": endpoint.url}}}
        self.disk.home.catalogue.write_text(tomlkit.dumps(models))
        (folder / "sitecustomize.py").write_text(_CLOCK)
        (folder / "offset").symlink_to("0")
        self.serve()
        self.keys = [self.server.http.post("/admin/keys", json={"name": n}).json()["key"] for n in "abc"]
        self.texts = {key: {} for key in self.keys}
        self.pictures = {}

    def serve(self):
        path = f"{self.folder}:{os.environ.get('PYTHONPATH', '')}"
        self.server = Server(self.disk.home.root, "--rate-limit", 0, "--ctx", 512, PYTHONPATH=path)

    def call(self, key, method, path, body=None):
        return self.server.http.request(method, path, json=body, headers={"authorization": f"Bearer {key}"})

    def store(self, key, method, path, body):
        """Only a full disk is a reason to refuse."""
        response = self.call(key, method, path, body)
        assert response.is_success or (self.disk.is_full and response.status_code == 503), response.text
        self.counts["acknowledged" if response.is_success else "refused"] += 1
        return response.is_success and response

    def word(self):
        return f"word{self.chance.getrandbits(64):016x}"

    def save(self, key):
        path, text = f"{CHATS}/{self.chance.randrange(4)}", self.word()  # the keys use the same ids
        if self.store(key, "PUT", path, chat(text + " and so on" * self.chance.randrange(20_000))):
            self.texts[key][path] = text

    def respond(self, key):
        body = {"input": "Hi", "max_output_tokens": 1, "metadata": {"word": (text := self.word())}}
        if response := self.store(key, "POST", "/v1/responses", body):
            self.texts[key][f"/v1/responses/{response.json()['id']}"] = text

    def paint(self, key):
        steps = [step("generate_image", prompt=(text := self.word()), width=32, height=32)]
        if response := self.store(key, "POST", WORKFLOWS, {"input": {"steps": steps}}):
            self.texts[key][f"{WORKFLOWS}/{response.json()['data']['workflow']['workflowId']}"] = text
            return text
        return None

    def delete(self, key):
        if paths := [path for path in self.texts[key] if not path.startswith(WORKFLOWS)]:
            response = self.call(key, "DELETE", path := self.chance.choice(paths))
            assert response.is_success, response.text
            del self.texts[key][path]
            assert self.call(key, "GET", path).status_code == 404

    def painted(self):
        return Counter(request.fields["prompt"] for request in self.endpoint.requests)

    @contextlib.contextmanager
    def amid_an_outside_step(self, key):
        self.endpoint.flowing.clear()
        if not self.disk.is_full and (text := self.paint(key)):
            wait_until(lambda: text in self.painted(), 90)
        yield
        self.endpoint.flowing.set()

    def kill(self, key):
        with self.amid_an_outside_step(key):
            kill_worker(self.server)

    def cut_power(self, key):
        with self.amid_an_outside_step(key), self.server:
            pull_the_plug(self.server)
            reserve = self.disk.home.root / "cache" / "reserve"
            reserve.rename(reserve.with_name("kept"))  # which `Server` would clear away
        reserve.with_name("kept").rename(reserve)
        self.serve()

    def ask_beside(self, key):
        with self.amid_an_outside_step(key), child_server(self.disk.home, None, "private") as url:
            wait_until(lambda: httpx2.get(f"{url}/health", timeout=30, trust_env=False).is_success, 90)

    def jump(self, _key):
        (self.folder / "next").symlink_to(str(86400 * self.chance.choice([-400, 45, 400, 4000])))
        (self.folder / "next").replace(self.folder / "offset")

    def fill(self, _key):
        self.disk.fill()

    def empty(self, _key):
        self.disk.empty()

    def check(self):
        for key, texts in self.texts.items():
            listed = {f"{CHATS}/{each['id']}" for each in self.call(key, "GET", CHATS).json()}
            assert listed == {path for path in texts if path.startswith(CHATS)}
            other = self.keys[self.keys.index(key) - 1]
            for path, text in texts.items():
                response = self.call(key, "GET", path)
                assert text in response.text, (path, response.text[:300])
                assert text not in self.call(other, "GET", path).text
                if path.startswith(WORKFLOWS):
                    for artifact in response.json()["data"]["workflow"]["artifacts"]:
                        picture = self.server.http.get(f"/assets/{artifact['id']}").raise_for_status().content
                        assert self.pictures.setdefault(artifact["id"], picture) == picture
        assert set(self.painted().values()) <= {1}

    def finish_a_picture(self):
        """A fault may cut any other short."""
        self.paint(key := self.keys[0])
        assert ended(self.server, [*self.texts[key]][-1].rpartition("/")[2], key)["status"] == "completed"

    def play(self, faults):
        for fault in faults:
            for move in [*self.chance.sample(["save", "save", "respond", "paint", "delete"], 5), fault]:
                getattr(self, move)(self.chance.choice(self.keys))
                self.counts[move] += 1
            self.check()


@pytest.mark.timeout(1800)
@pytest.mark.parametrize(
    "further", [pytest.param(0, marks=pytest.mark.thorough), pytest.param(60, marks=pytest.mark.slow)]
)
@on_small_disk
def test_nothing_is_lost_crosses_keys_or_runs_twice(tmp_path, further):
    with ImageEndpoint() as endpoint:
        household = Household(tmp_path, endpoint, seed=further)
        faults = ["jump", "kill", "cut_power", "ask_beside", "fill", "empty", "empty"]
        try:
            household.finish_a_picture()
            household.play(["jump", "kill", "jump", "fill", "cut_power", "fill", "empty"])
            household.play(household.chance.choices(faults, k=further))
        finally:
            household.server.__exit__()
    print(dict(household.counts), len(household.pictures), "pictures")
    assert household.counts["refused"] and household.pictures


@pytest.mark.slow
@pytest.mark.timeout(600)
@on_small_disk
def test_on_a_full_disk_it_restarts_answers_and_deletes(tmp_path):
    disk = small_disk()
    with Server(disk.home.root, "--ctx", 512) as server:
        server.add_key("tablet")
        for name in "ab":
            server.http.put(f"{CHATS}/{name}", json=chat("x" * 7_000_000)).raise_for_status()
        disk.fill()
        kill_worker(server)
        disk.fill()
        assert server.say(max_tokens=1)
        assert server.http.put(f"{CHATS}/c", json=chat("x" * 7_000_000)).status_code == 503
        disk.fill()
        assert run("keys", "revoke", "tablet", home=disk.home.root).returncode == 0
        assert server.http.delete(f"{CHATS}/a").status_code == 204
        assert server.http.put(f"{CHATS}/c", json=chat("x" * 1_000_000)).status_code == 204
        disk.fill()
        assert server.http.delete(f"{CHATS}/b").status_code == 204
        assert [each["id"] for each in server.http.get(CHATS).json()] == ["c"]
