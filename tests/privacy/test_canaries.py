"""Secret words go in by every front end, and are deleted in every way. Then no byte of the home has them."""

import secrets
from array import array
from contextlib import closing

import httpx2
import pytest
from wyoming.tts import Synthesize

from appliance.access.usage import UsageLedger
from appliance.store.database import Database
from tests.privacy.bytes_left import found_in, from_outside
from tests.support import files
from tests.support.clients.wyoming_client import WyomingClient, pcm_of, sound_events
from tests.support.inputs import samples
from tests.support.models.voices import words
from tests.support.random_weights import random_models
from tests.support.server import Server, run, wait_until

CHAT = "/v1/chat/completions"
FILLER = " The lamp is on." * 30  # a shorter prompt is not saved


def asking(text):
    return [{"role": "user", "content": text}]


def attaching(text):
    file = {"filename": "a.txt", "file_data": samples.uri(text.encode(), "text/plain")}
    return asking([{"type": "file", "file": file}])


SHORT = {"max_tokens": 1}
OLLAMA = {"stream": False, "options": {"num_predict": 1}}
TURNS = {
    "chat": lambda text: (CHAT, {"messages": asking(text)} | SHORT),
    "attachment": lambda text: (CHAT, {"messages": attaching(text)} | SHORT),
    "completions": lambda text: ("/v1/completions", {"prompt": text} | SHORT),
    "anthropic": lambda text: ("/v1/messages", {"messages": asking(text)} | SHORT),
    "ollama chat": lambda text: ("/api/chat", {"messages": asking(text)} | OLLAMA),
    "ollama generate": lambda text: ("/api/generate", {"prompt": text} | OLLAMA),
    "llama-server": lambda text: ("/completion", {"prompt": text, "n_predict": 1}),
}
STORED = {
    "responses": lambda text: ("/v1/responses", {"input": text, "max_output_tokens": 1}),
    "chat run": lambda text: ("/v1/chat/runs", {"messages": asking(text), "sampling": SHORT}),
}


def serve(root):
    return Server(root, "--model", random_models.hybrid(), "--rate-limit", 0, "--ctx", 4096)


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with serve(tmp_path_factory.mktemp("canaries")) as server:
        yield server


class User:
    def __init__(self, server):
        self.server, self.name, self.secrets = server, secrets.token_hex(6), {}
        key = server.http.post("/admin/keys", json={"name": self.name}).json()["key"]
        self.http = httpx2.Client(base_url=server.url, headers={"x-api-key": key}, timeout=120)

    def secret(self, name):
        """A text with a new secret word, which is looked for from now on."""
        text = f"My word is {(word := secrets.token_hex(8))} now.{FILLER}"
        tokens = self.call("POST", "/tokenize", {"content": f"is {word} now"})["tokens"][1:-1]
        self.secrets |= {f"{name} text": word.encode(), f"{name} tokens": array("i", tokens).tobytes()}
        return text

    def call(self, method, path, body=None):
        response = self.http.request(method, path, json=body)
        assert response.is_success, response.text
        return response.content and response.json()

    def send(self, front_ends, **more):
        answers = {}
        for name, request in front_ends.items():
            path, body = request(self.secret(name))
            answers[name] = self.call("POST", path, body | more)
        return answers

    def save(self, chat_id, text):
        self.call("PUT", f"/app/conversations/{chat_id}", {"title": text[:60], "messages": asking(text)})

    def left(self):
        return found_in(self.server.home, self.secrets)

    def wait_until_written(self, but=()):
        """So the search is known to find each secret, in each form."""
        wait_until(lambda: self.left() == self.secrets.keys() - {"attachment text", *but})


@pytest.fixture
def user(running):
    with (made := User(running)).http:
        yield made


@pytest.fixture(scope="module")
def neighbour(running):
    with (made := User(running)).http:
        made.send({"responses": STORED["responses"]})
        made.wait_until_written()
        yield made


def usage_of(server, user):
    with closing(Database(server.home / "appliance.db")) as database:
        return [row for row in UsageLedger(database).report(2) if row.name == user.name]


def test_removing_a_key(running, user, neighbour):
    user.send(TURNS | STORED)
    user.save("a", user.secret("saved"))
    user.call("POST", "/v1/replay/records", {"schemaVersion": 2, "run_id": "a", "note": user.secret("own")})
    user.call("POST", CHAT, {"messages": asking("Hello."), "user": user.secret("end user")[:99]} | SHORT)
    user.wait_until_written(but=["saved tokens", "own tokens", "end user tokens"])
    used = wait_until(lambda: usage_of(running, user))
    running.http.delete(f"/admin/keys/{user.name}").raise_for_status()
    assert usage_of(running, user) == used
    assert (user.left(), neighbour.left()) == (set(), neighbour.secrets.keys())


def test_deleting_a_chat_and_a_response(user, neighbour):
    user.save("a", question := user.secret("saved"))
    user.call("POST", CHAT, {"messages": asking(question)} | SHORT)  # as an older app did
    user.send({"edited": TURNS["chat"], "attachment": TURNS["attachment"]}, chat_id="a")
    user.wait_until_written()
    user.call("POST", CHAT, {"messages": asking("Another chat.")} | SHORT)
    user.call("DELETE", "/app/conversations/a")
    assert user.left() == set()

    user.secrets.clear()
    response = user.send({"responses": STORED["responses"]})["responses"]
    user.wait_until_written()
    user.call("DELETE", f"/v1/responses/{response['id']}")
    assert (user.left(), neighbour.left()) == (set(), neighbour.secrets.keys())
    assert [each["userRequest"] for each in user.call("GET", "/v1/replay/records")["records"]] == [
        "Another chat."
    ]
    again = user.call("POST", CHAT, {"messages": asking(question)} | SHORT)
    assert again["usage"]["prompt_tokens_details"]["cached_tokens"] == 0


def test_clearing_the_cache_and_deleting_records(running, user):
    user.send(TURNS)
    user.wait_until_written()
    running.http.delete("/admin/cache").raise_for_status()
    assert user.left() == {f"{name} text" for name in TURNS} - {"attachment text"}
    latest = f"/v1/replay/records/{user.call('GET', '/v1/replay/records')['records'][0]['runId']}"
    assert running.http.delete(latest).status_code == 404  # even the owner has only their own
    user.call("DELETE", latest)
    assert ("llama-server text" in user.left(), "chat text" in user.left()) == (False, True)
    user.call("DELETE", "/v1/replay/records")
    assert user.left() == set()


def test_an_unstored_prompt_is_cached_in_memory_alone_until_a_deletion(running, user):
    def cached(body):
        return user.call("POST", CHAT, body | SHORT)["usage"]["prompt_tokens_details"]["cached_tokens"]

    unstored = {"messages": asking(user.secret("unstored")), "store": False}
    assert cached(unstored) == 0 < cached(unstored)
    user.send({"chat": TURNS["chat"]})  # which may take its place in the engine, and is saved
    user.wait_until_written(but=["unstored text", "unstored tokens"])
    user.call("DELETE", "/v1/replay/records")
    assert cached(unstored) == 0


@pytest.mark.thorough
def test_nothing_that_is_spoken_or_heard_is_kept(talking):
    key = talking.services.keys.add("canary", address="127.0.0.1")
    headers, word, sound = {"authorization": f"Bearer {key}"}, secrets.token_hex(8), samples.speech()
    try:
        spoken = {"input": word, "response_format": "pcm"}
        made = talking.http.post("/v1/audio/speech", json=spoken, headers=headers).raise_for_status().content
        talking.http.post(
            "/v1/audio/transcriptions", files={"file": sound}, headers=headers
        ).raise_for_status()
        with WyomingClient(talking.services.settings.wyoming_port) as client:
            client.send(*sound_events(pcm := pcm_of(sound)), Synthesize(word))
            heard = client.read().data["text"]
            client.until("audio-stop")
        talking.http.delete("/v1/replay/records").raise_for_status()  # other tests' chats have that sentence
        canaries = {"word": word.encode(), "heard": heard.encode()} | {
            name: data[len(data) // 2 :][:256]
            for name, data in {"made": made, "file": sound, "pcm": pcm}.items()
        }
        assert words(heard) == words(files.SENTENCE)
        assert found_in(talking.home.root, canaries, from_outside) == set()
    finally:
        talking.services.keys.revoke("canary")


@pytest.mark.thorough
def test_turning_records_off(running, user):
    user.send(TURNS)
    user.wait_until_written()
    running.http.patch("/admin/settings", json={"record_replays": False}).raise_for_status()
    assert user.left() == set()
    running.http.patch("/admin/settings", json={"record_replays": True}).raise_for_status()

    user.secrets.clear()
    user.send({"chat": TURNS["chat"]})
    user.wait_until_written()
    (running.home / "settings.toml").write_text("record_replays = false")
    wait_until(lambda: not user.left())
    user.send(TURNS)
    running.http.post("/admin/pause").raise_for_status()  # which saves all that may be saved
    assert user.left() == set()
    running.http.post("/admin/resume").raise_for_status()
    running.http.patch("/admin/settings", json={"record_replays": True}).raise_for_status()


@pytest.mark.thorough
def test_store_false_and_a_key_that_is_revoked_by_the_command(tmp_path):
    with serve(tmp_path) as server:
        unstored, now, later = users = [User(server) for _ in range(3)]
        unstored.send(
            {name: (TURNS | STORED)[name] for name in ("chat", "attachment", "responses")}, store=False
        )
        for each in (now, later):
            each.send({"responses": STORED["responses"]})
            each.wait_until_written()
        server.command("keys", "revoke", now.name)
        wait_until(lambda: not now.left())
        for each in users:
            each.http.close()
    assert (unstored.left(), later.left()) == (set(), later.secrets.keys())
    assert run("keys", "revoke", later.name, home=tmp_path).returncode == 0
    assert later.left() == set()


@pytest.mark.posix
def test_all_that_a_server_writes_is_private(running, user):
    user.send({"chat": TURNS["chat"]})
    user.wait_until_written()
    ours = [path for path in running.home.rglob("*") if path.name != "settings.toml"]
    assert [path for path in ours if path.stat().st_mode & 0o077] == []
