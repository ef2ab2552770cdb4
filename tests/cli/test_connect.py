"""`connect` and `launch`, with a script for an agent. tests/clients runs the real ones."""

import json
import os
import signal
import subprocess
import sys
import tomllib

import pytest

from tests.cli.test_commands import assert_one_line
from tests.support.clients.printed_settings import form
from tests.support.server import COMMAND, environment, run

pytestmark = pytest.mark.thorough

REPORT = "print(json.dumps([sys.argv[1:], dict(os.environ)])); sys.exit(7)"
ASK_AFTER_CTRL_C = """
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
print(os.environ["ANTHROPIC_BASE_URL"], flush=True)
signal.sigwait([signal.SIGINT])
time.sleep(1)
headers = {"x-api-key": os.environ["ANTHROPIC_AUTH_TOKEN"]}
print(urlopen(Request(os.environ["ANTHROPIC_BASE_URL"] + "/v1/models", headers=headers)).status)
"""


def agent(folder, name, code):
    """The PATH on which it is."""
    imports = "import json, os, signal, sys, time\nfrom urllib.request import Request, urlopen"
    (folder / name).write_text(f"#!{sys.executable}\n{imports}\n{code}")
    (folder / name).chmod(0o755)
    return f"{folder}{os.pathsep}{os.environ['PATH']}"


def test_connect_prints_settings_and_warns_apart(server):
    done = run("connect", "Home Assistant", home=server.home)
    fields = form(done.stdout, "Add integration")
    assert fields["URL"] == server.url
    assert server.post(key=fields["API key"], max_tokens=1).status_code == 200
    assert "Warning: Home Assistant needs a context of 16,384 tokens" in done.stderr
    assert json.loads(server.command("connect", "home-assistant", "--json"))["settings"] == done.stdout[:-1]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["connect", "emacs"], "is not one of: codex"),
        (["connect", "codex"], "`appliance serve` starts one"),
        (["launch", "frigate"], "is not one of: codex"),
        (["launch", "codex"], "`npm install -g @openai/codex` installs it"),
    ],
)
def test_a_mistake_is_one_line(home, arguments, words):
    assert_one_line(run(*arguments, home=home.root, PATH=str(home.root)), words)


@pytest.mark.posix
def test_launch_keeps_its_own_folder_and_what_was_added_there(server, home, tmp_path):
    config = home.folder("agents/codex") / "config.toml"
    config.write_text('model = "old"\n\n# mine\n[mcp_servers.a]\ncommand = "a"\n', "utf-8-sig")
    variables = {"PATH": agent(tmp_path, "codex", REPORT), "APPLIANCE_API_KEY": server.key, "no_proxy": "a"}
    words = ["exec", "--help", "--model", "a b; $c"]
    done = run("launch", "codex", "--url", server.url, "--", *words, home=home.root, **variables)
    assert done.returncode == 7, done.stderr
    arguments, seen = json.loads(done.stdout)
    assert arguments == words
    assert (seen["CODEX_HOME"], seen["no_proxy"]) == (str(config.parent), "a,127.0.0.1")
    assert server.key not in done.stdout
    assert server.post(key=seen["APPLIANCE_KEY"], max_tokens=1).status_code == 200
    assert "# mine" in config.read_text()
    settings = tomllib.loads(config.read_text())
    assert (settings["model_context_window"], settings["mcp_servers"]) == (2048, {"a": {"command": "a"}})
    assert settings["model"] != "old"

    config.write_text("model = ")
    done = run("launch", "codex", "--url", server.url, home=home.root, **variables)
    assert f"Error: Cannot read {config}" in done.stderr
    assert config.read_text() == "model = "


@pytest.mark.posix
def test_the_server_that_launch_starts_outlives_ctrl_c_but_not_the_agent(home, tmp_path):
    (home.root / "settings.toml").write_text("port = 0")
    variables = environment(APPLIANCE_HOME=str(home.root), PATH=agent(tmp_path, "claude", ASK_AFTER_CTRL_C))
    options = {"env": variables, "stdout": subprocess.PIPE, "text": True, "process_group": 0}
    with subprocess.Popen([*COMMAND, "launch", "claude"], **options) as launch:
        assert launch.stdout.readline().startswith("http://")
        os.killpg(launch.pid, signal.SIGINT)
        assert (launch.communicate(timeout=60)[0], launch.returncode) == ("200\n", 0)
    assert_one_line(run("connect", "pi", home=home.root), "No server is running")
