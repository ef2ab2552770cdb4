"""Things that go wrong in a month. Each gives a clear message, and loses nothing that was acknowledged."""

import os
import shutil
import signal
import struct
import subprocess
import sys
import time

import httpx2
import openai
import psutil
import pytest

from tests.support.media_server import WORKFLOWS, ended, start, step
from tests.support.random_weights import random_models
from tests.support.server import COMMAND, HELLO, Server, environment, run, wait_until

pytestmark = [pytest.mark.thorough, pytest.mark.skipif(sys.platform != "linux", reason="CI is Linux")]

LONG = {"model": "default", "messages": HELLO, "stream": True, "extra_body": {"ignore_eos": True}}
NOTE = [step("finalize_response", outcome="success")]


def serve(home, *options):
    return Server(home.root, "--ctx", 2048, "--rate-limit", 1000, *options)


def answer(server, **body):
    try:
        return server.post(max_tokens=1, sogni_tools=False, **body)
    except httpx2.TransportError:
        return None


def test_it_answers_within_ten_seconds_of_each_crash(home):
    with serve(home) as server:
        for how in (signal.SIGKILL, signal.SIGABRT, signal.SIGSEGV):
            stored = server.sdk.responses.create(model="default", input="Hi", max_output_tokens=1).id
            server.worker().send_signal(how)
            began = time.monotonic()
            time.sleep(0.2)
            wait_until(lambda: (reply := answer(server)) and reply.is_success)
            print(how.name, seconds := time.monotonic() - began)
            assert seconds < 10
            assert server.sdk.responses.retrieve(stored).id == stored


def crashing_model(home):
    """llama.cpp aborts on a model that uses more experts than it has."""
    data = random_models.hybrid().read_bytes()
    key = b"qwen35moe.expert_used_count"
    (path := home.folder("models") / "bad.gguf").write_bytes(
        data.replace(key + struct.pack("<II", 4, 4), key + struct.pack("<II", 4, 9))
    )
    return path


def test_a_model_that_crashes_on_every_load_does_not_loop(home):
    path = crashing_model(home)
    refused = run("serve", "--port", 0, "--model", path, home=home.root)
    assert refused.returncode == 1, refused.stderr
    assert refused.stderr.count("\n") == 1, refused.stderr
    assert "crashed the engine 2 times" in refused.stderr, refused.stderr
    with serve(home) as server:
        wait_until(lambda: (reply := answer(server, model="bad")) and "not tried again" in reply.text, 60)
        worker = server.worker()
        assert answer(server, model="bad").status_code == 503
        assert answer(server).status_code == 200
        assert worker.is_running() is True


def test_a_full_disk(home):
    with serve(home) as server:
        kept = ended(server, start(server, NOTE))["workflowId"]
        worker = server.worker()
        limits = worker.rlimit(psutil.RLIMIT_FSIZE)
        worker.rlimit(psutil.RLIMIT_FSIZE, (0, limits[1]))  # every write to a file now fails
        assert server.chat(messages=[{"role": "user", "content": "word " * 200}], max_tokens=1)
        for path, body in (
            (WORKFLOWS, {"input": {"steps": NOTE}}),
            ("/v1/responses", {"input": "a", "max_output_tokens": 1}),
            ("/admin/keys", {"name": "a"}),
        ):
            refusal = server.http.post(path, json=body)
            assert refusal.status_code == 503, refusal.text
            assert "Is the disk full" in refusal.text, refusal.text
        worker.rlimit(psutil.RLIMIT_FSIZE, limits)
        added = ended(server, start(server, NOTE))["workflowId"]
        assert [w["workflowId"] for w in server.http.get(WORKFLOWS).json()["data"]["workflows"]] == [
            added,
            kept,
        ]


@pytest.mark.parametrize("used", [False, True])
def test_a_read_only_home(home, used):
    if used:
        run("keys", "list", home=home.root)
    paths = [home.root, *home.root.glob("*")]
    for path in paths:
        path.chmod(0o500)
    as_a_user = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    done = subprocess.run(
        [*as_a_user, *COMMAND, "serve", "--port", "0", "--home", home.root],
        env=environment(),
        capture_output=True,
        text=True,
        timeout=60,
    )
    for path in paths:
        path.chmod(0o700)
    assert done.returncode == 1, done.stderr
    assert done.stderr.count("\n") == 1, done.stderr
    assert "read-only" in done.stderr, done.stderr


def test_damaged_caches_start_afresh_and_a_damaged_database_is_left_alone(home):
    prompt = [{"role": "user", "content": "word " * 200}]
    with serve(home) as server:
        server.chat(messages=prompt, max_tokens=1)
    caches = [
        path
        for name in ("rates", "prompts")
        for path in (home.root / "cache" / name).rglob("*")
        if path.is_file()
    ]
    for spared in (4096, 0):  # first with the header whole, so that it still opens
        for path in (path for path in caches if path.exists()):
            path.write_bytes(path.read_bytes()[:spared] + b"damage" * 4000)
        with serve(home) as server:
            usage = server.chat(messages=prompt, max_tokens=1)["usage"]
            assert usage["prompt_tokens_details"]["cached_tokens"] == 0
    for path in home.root.glob("appliance.db*"):
        path.write_bytes(b"damage" * 4000)
    refused = run("serve", "--port", 0, home=home.root)
    assert refused.stderr.count("\n") == 1, refused.stderr
    assert "Restore it from a backup" in refused.stderr, refused.stderr
    assert home.database.read_bytes() == b"damage" * 4000


def test_a_deleted_model_file_and_a_second_instance(home, tmp_path):
    path = shutil.copy(random_models.hybrid(), tmp_path / "mine.gguf")
    home.catalogue.write_text(f"[models.mine]\npath = '{path}'")
    with serve(home) as server:
        assert answer(server, model="mine").is_success
        path.unlink()
        assert "is missing its file" in answer(server, model="mine").text
        assert {
            server.http.get(route).status_code
            for route in ("/v1/models", "/api/ps", "/admin/models", "/health")
        } == {200}
        assert "Another appliance is using" in run("serve", "--port", 0, home=home.root).stderr
        assert answer(server).is_success


@pytest.mark.parametrize("how", ["Ctrl-C", "SIGTERM"])
def test_stopping_in_mid_stream(home, how):
    with serve(home) as server:
        parent = psutil.Process(server.process.pid)
        family = [parent, *parent.children(recursive=True)]
        monitor = server.http.send(server.http.build_request("GET", "/admin/events"), stream=True)
        with pytest.raises(openai.APIError, match="shutting down"):
            for index, _ in enumerate(server.sdk.chat.completions.create(**LONG)):
                if index == 5 and how == "SIGTERM":
                    parent.terminate()
                elif index == 5:
                    for process in family:  # a terminal tells them all
                        process.send_signal(signal.SIGINT)
        assert server.process.wait(8) == 0
        monitor.close()
    assert "Traceback" not in server.last_words
    assert '"requests": 1' in run("usage", "--json", home=home.root).stdout
