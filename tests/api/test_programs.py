"""The settings for other programs. tests/clients has the real ones use them."""

import json
import subprocess
import tomllib

import msgspec
import pytest
import tomlkit
import yaml

from appliance.programs import setup
from appliance.programs.known import PROGRAMS, find_program
from appliance.programs.recipe import Endpoint, as_text
from tests.support.clients.printed_settings import blocks, form
from tests.support.models import minilm
from tests.support.random_weights import random_models
from tests.support.scripted import ScriptedServer

AWKWARD = Endpoint(url="http://[::1]:80", key="ak-1", model="""it's "a.b" $(x) #1: é""", context=40_000)


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    home = tmp_path_factory.mktemp("programs")
    models = {
        "small.1": {"path": str(random_models.hybrid()), "rope_scale": 16.0, "context": 8192},
        "large": {"path": str(random_models.hybrid()), "rope_scale": 16.0, "context": 65_536},
        "minilm": {"path": str(minilm.embedder())},
    }
    (home / "models.toml").write_text(tomlkit.dumps({"models": models}))
    with ScriptedServer(home, "large") as running:
        yield running


def ask(server, program, **body):
    response = server.http.post(f"/admin/programs/{program}", json=body)
    assert response.status_code == 200, response.text
    return response.json()


@pytest.mark.parametrize("program", [program.id for program in PROGRAMS])
def test_settings_have_the_address_the_model_and_a_key_that_works(own, program):
    answer = ask(own, program)
    key = answer["endpoint"]["key"]
    assert all(value in answer["settings"] for value in (own.url, key, "large"))
    assert not [warning for warning in answer["warnings"] if "context" in warning or "tool" in warning]
    own.will_say("Hello.")
    assert own.say(key=key, model="large") == "Hello."
    stored = own.services.keys.named(program)
    assert (stored.built_in_tools, stored.rate_limit) == (False, find_program(program).rate_limit)
    assert own.http.get("/admin/keys", headers={"authorization": f"Bearer {key}"}).status_code == 403
    assert ask(own, program) == answer


def test_the_python_example_runs(own, capsys):
    own.will_say("Hello.")
    exec(blocks(ask(own, "other")["settings"])["In Python"], {})
    assert capsys.readouterr().out == "Hello.\n"


def test_only_the_owner_is_told(own):
    headers = {"authorization": f"Bearer {own.add_key('guest')}"}
    assert own.http.post("/admin/programs/codex", json={}, headers=headers).status_code == 403
    assert own.http.get("/admin/programs", headers=headers).status_code == 403


def test_a_small_context_is_a_warning_with_a_cure(own, qwen):
    answer = ask(own, "claude-code", model="small.1")
    assert "CLAUDE_CODE_MAX_CONTEXT_TOKENS=8192" in answer["settings"]
    assert answer["warnings"] == [
        "Claude Code needs a context of 65,536 tokens, and small.1 has 8,192."
        ' Put `context = 65536` under [models."small.1"] in models.toml, or choose another model.'
    ]
    assert ask(qwen, "pi", key="any")["warnings"][0].endswith("has 4,096. Choose another model.")


def test_a_model_that_lacks_what_the_program_needs_is_a_warning(own):
    assert "cannot see" in ask(own, "frigate")["warnings"][0]
    assert "needs tool calls" in ask(own, "pi", model="starter")["warnings"][-1]


def test_a_program_on_another_machine_gets_the_networks_address(own, monkeypatch):
    assert "Only this machine can reach" in ask(own, "n8n")["warnings"][0]
    monkeypatch.setattr(setup, "lan_urls", lambda *_: ["http://192.0.2.7:8000"])
    answer = ask(own, "n8n")
    assert form(answer["settings"], "credential")["Base URL"] == "http://192.0.2.7:8000/v1"
    assert answer["warnings"] == []
    assert ask(own, "codex")["endpoint"]["url"] == own.url


def test_an_embedding_model_is_named(own):
    assert form(ask(own, "open-webui")["settings"], "Documents")["Embedding Model"] == "minilm"
    assert "EMBEDDING_CHUNK_SIZE=256\n" in ask(own, "paperless-ngx")["settings"] + "\n"


def test_a_program_that_sends_no_key_is_known_by_its_address(own):
    answer = ask(own, "paperless-ngx", address="192.0.2.9")
    assert "BACKEND=ollama" in answer["settings"]
    assert own.services.keys.bound_to("192.0.2.9").name == answer["key_name"]


@pytest.mark.parametrize(
    ("program", "body", "words"),
    [
        ("emacs", {}, "is not one of: codex, claude-code"),
        ("codex", {"model": "nothing"}, "nothing"),
        ("codex", {"model": "minilm"}, "minilm"),
        ("codex", {"address": "tv"}, "not an IP address"),
        ("codex", {"address": "192.0.2.1", "key": "a"}, "own key"),
        ("codex", {"shell": "fish"}, "shell"),
    ],
)
def test_a_refusal_makes_no_key(own, program, body, words):
    before = len(own.services.keys.all())
    response = own.http.post(f"/admin/programs/{program}", json=body)
    assert response.status_code in (400, 404)
    assert words in response.json()["error"]["message"]
    assert len(own.services.keys.all()) == before


@pytest.mark.parametrize("name", ["Claude Code", "claude", "CLAUDE_CODE", "claudecode"])
def test_a_name_may_be_spelled_freely(name):
    assert find_program(name).id == "claude-code"


def printed(name, shell="posix", **changes):
    program = find_program(name)
    return blocks(as_text(program, program.recipe(msgspec.structs.replace(AWKWARD, **changes)), shell))


def test_a_models_name_stays_text_in_files():
    assert tomllib.loads(printed("codex")["Merge into ~/.codex/config.toml"])["model"] == AWKWARD.model
    assert json.loads(printed("pi")["Merge into ~/.pi/agent/settings.json"])["defaultModel"] == AWKWARD.model
    provider = yaml.safe_load(printed("frigate")["In Frigate's config.yml"])["genai"]["appliance"]
    assert (provider["model"], provider["provider_options"]) == (AWKWARD.model, {"context_size": 40_000})


@pytest.mark.posix
def test_a_models_name_stays_text_in_a_shell():
    script = 'claude() { echo "$ANTHROPIC_MODEL${ANTHROPIC_API_KEY+, with the old key}"; }\n'
    command = ["sh", "-ec", script + printed("claude-code")["In a shell"]]
    assert subprocess.check_output(command, env={"ANTHROPIC_API_KEY": "a"}).decode() == f"{AWKWARD.model}\n"


def test_powershell_is_quoted_its_own_way():
    lines = printed("claude-code", "powershell", model="it's $x")["In PowerShell"].splitlines()
    assert {"$env:ANTHROPIC_MODEL = 'it''s $x'", "$env:ANTHROPIC_API_KEY = $null", "claude"} <= set(lines)
