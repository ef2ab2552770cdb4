import json
import socket
import subprocess
import sys
from urllib.parse import urlsplit

import pytest

from tests.support import files
from tests.support.hosts.wine import wine_gap
from tests.support.random_weights import random_models
from tests.support.server import Server, has_ended, run, wait_until

pytestmark = pytest.mark.thorough


def assert_one_line(result, words):
    assert result.returncode == 1
    assert words in result.stderr
    assert len(result.stderr.splitlines()) == 1


def test_help_loads_nothing_heavy():
    code = "import sys, appliance.cli.main; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"litestar", "llama_cpp", "numpy", "textual", "granian", "httpx2"} & set(loaded)


@wine_gap("it has no PowerShell or curl.exe")
def test_the_printed_curl_line_works(server):
    line = server.banner.splitlines()[-1]
    shell = ["powershell", "-Command"] if sys.platform == "win32" else ["sh", "-c"]
    assert json.loads(subprocess.check_output([*shell, line]))["choices"][0]["message"]["content"]
    assert server.key not in server.banner
    assert "demo" in server.banner


@pytest.mark.posix
def test_the_owners_key_is_private(server):
    assert (server.home / "owner.key").stat().st_mode & 0o077 == 0


def test_revoking_the_owners_key_replaces_it(home):
    run("keys", "list", home=home.root)
    old = home.owner_key.read_text()
    run("keys", "revoke", "owner", home=home.root)
    assert home.owner_key.read_text() != old
    keys = json.loads(run("keys", "list", "--json", home=home.root).stdout)
    assert [(key["name"], bool(key["revoked"])) for key in keys] == [("owner", True), ("owner", False)]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["keys", "add", "owner"], "already a key"),
        (["keys", "add", "a", "--expires", "soon"], "duration like 30d"),
        (["keys", "add", "a", "--address", "tv"], "not an IP address"),
        (["keys", "revoke", "nobody"], "no key named"),
        (["ask"], "nothing to ask"),
        (["ask", "Hi", "--model", "nothing"], "neither a file nor a model id"),
        (["serve", "--model", "qwen3.6-35b-a3b-gguf-iq4xs"], "not downloaded"),
        (["serve", "--port", "0", "--host", "0.0.0.0", "--no-auth"], "only accepted on loopback"),
    ],
)
def test_a_mistake_is_one_line(home, arguments, words):
    assert_one_line(run(*arguments, home=home.root), words)


def test_ask_uses_the_running_server_and_piped_input(server):
    before = server.metric("engine_generated_tokens_total")
    question = "What is the capital of Japan?".encode("utf-16")
    assert "Tokyo" in run("ask", "--max-tokens", 30, home=server.home, stdin=question).stdout
    assert server.metric("engine_generated_tokens_total") > before
    assert_one_line(run("ask", "Hi", "--model", "nothing", home=server.home), "no model 'nothing'")


def test_ask_works_on_a_first_run_with_no_server(tmp_path):
    result = run("ask", "What is the capital of Japan?", home=tmp_path / "new")
    assert (result.returncode, result.stderr) == (0, "")
    assert "Tokyo" in result.stdout


@pytest.mark.parametrize(
    ("length", "words"),
    [(0, "not a GGUF"), (1000, "truncated"), (50_000_000, "truncated"), (-100, "truncated")],
)
def test_a_cut_off_model_file(home, length, words):
    path = home.root / "cut.gguf"
    path.write_bytes(files.starter().read_bytes()[:length])
    assert_one_line(run("serve", "--port", 0, "--model", path, home=home.root), words)
    path.unlink()


def test_a_file_that_is_no_model(home):
    assert_one_line(run("serve", "--port", 0, "--model", __file__, home=home.root), "not a GGUF")
    no_weights = files.vocabulary_path("llama-spm")
    assert_one_line(run("serve", "--port", 0, "--model", no_weights, home=home.root), "Cannot load")
    assert_one_line(run("ask", "Hi", "--model", no_weights, home=home.root), "Cannot load")


def test_ask_takes_the_path_of_a_model(home):
    done = run("ask", "Hi", "--max-tokens", 2, "--model", files.starter(), home=home.root)
    assert (done.returncode, bool(done.stdout.strip())) == (0, True)


def test_a_port_in_use(home, server):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        for port in (listener.getsockname()[1], urlsplit(server.url).port):
            assert_one_line(run("serve", "--port", port, home=home.root), f"Port {port} is already in use")


def test_a_home_in_use(server):
    assert_one_line(run("serve", "--port", 0, home=server.home), "Another appliance")


@pytest.mark.parametrize(
    ("name", "text"), [("models.toml", "\ndefalt = 'a'"), ("settings.toml", "\nprot = 1")]
)
def test_a_typo_in_a_file(home, name, text):
    (home.root / name).write_text(text)
    assert_one_line(run("serve", home=home.root), f"{name}, line 2: ")


def test_serving_a_file_and_switching_models(home):
    with Server(home.root, "--model", random_models.hybrid(), "--ctx", 300) as server:
        assert [(model.id[:6], model.context_length) for model in server.sdk.models.list()] == [
            ("hybrid", 300),
            ("smollm", 8192),
        ]
        for name in (None, "starter", None):
            assert server.chat(model=name, max_tokens=3, ignore_eos=True)["usage"]["completion_tokens"] == 3
    assert server.last_words == ""


def test_a_killed_supervisor_leaves_no_worker(home):
    with Server(home.root) as server:
        worker = server.worker()
        server.process.kill()
        wait_until(lambda: has_ended(worker))
