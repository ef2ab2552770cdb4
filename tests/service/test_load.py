"""Queues, hang-ups and crashes, on a server with one slot."""

import json
import socket
from contextlib import ExitStack
from urllib.parse import urlsplit

import httpx2
import pytest

from tests.support.scripted import ScriptedContext
from tests.support.server import HELLO, Server, has_ended, make_home, wait_until


@pytest.fixture(scope="module")
def narrow(tmp_path_factory):
    home = make_home(tmp_path_factory.mktemp("narrow") / "home")
    (home / "settings.toml").write_text("max_queue = 2\nrate_limit = 0")
    (home / "models.toml").write_text("[models.smollm2-135m-instruct]\nparallel = 1")
    with Server(home) as running:
        yield running


def endless(server, **fields):
    """An open connection whose request would run for minutes."""
    body = json.dumps({"messages": HELLO, "max_tokens": 8000, "ignore_eos": True} | fields)
    connection = socket.create_connection(("127.0.0.1", urlsplit(server.url).port))
    head = f"Host: localhost\r\nAuthorization: Bearer {server.key}\r\nContent-Length: {len(body)}"
    connection.sendall(f"POST /v1/chat/completions HTTP/1.1\r\n{head}\r\n\r\n{body}".encode())
    return connection


def settle(server, running, waiting):
    wait_until(
        lambda: (server.metric("engine_running"), server.metric("engine_waiting")) == (running, waiting)
    )


@pytest.mark.parametrize("stream", [True, False])
@pytest.mark.parametrize(("words", "last_step"), [(1, 5), (3000, 1)], ids=["in a reply", "in a long prompt"])
def test_a_hang_up_stops_the_work(qwen, monkeypatch, stream, words, last_step):
    steps, launch = [], ScriptedContext.launch

    def held_until_it_hangs_up(context, chunks):
        steps.append(chunks)
        if len(steps) == last_step:
            wait_until(lambda: all(job.cancelled for job in list(context.jobs)))
        return launch(context, chunks)

    monkeypatch.setattr(ScriptedContext, "launch", held_until_it_hangs_up)
    qwen.will_say(lambda _: "and on " * 99)
    messages = [{"role": "user", "content": f"{stream} " * words}]
    with endless(qwen, messages=messages, max_tokens=99, stream=stream, n=2):
        wait_until(lambda: len(steps) >= last_step)
    settle(qwen, 0, 0)
    qwen.will_say()
    assert len(steps) == last_step


@pytest.mark.parametrize("stream", [True, False])
def test_a_queued_request_that_hangs_up_never_runs(narrow, stream):
    with endless(narrow):
        settle(narrow, 1, 0)
        with endless(narrow, stream=stream):
            settle(narrow, 1, 1)
        settle(narrow, 1, 0)
    settle(narrow, 0, 0)


def test_a_full_queue_answers_503(narrow):
    with ExitStack() as connections:
        for _ in range(3):
            connections.enter_context(endless(narrow))
        settle(narrow, 1, 2)
        for stream in (True, False):
            response = narrow.post(stream=stream)
            assert (response.status_code, response.json()["error"]["type"]) == (503, "server_error")
            assert int(response.headers["retry-after"]) > 0
    settle(narrow, 0, 0)
    assert narrow.say(max_tokens=1)


def test_the_server_outlives_its_worker(narrow):
    (worker := narrow.worker()).kill()

    def healthy():
        try:
            return narrow.http.get("/health").status_code == 200
        except httpx2.TransportError:
            return False

    wait_until(lambda: has_ended(worker))
    wait_until(healthy)
    assert narrow.say(max_tokens=1)
