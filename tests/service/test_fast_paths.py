"""The fast paths, through the real server."""

import json

import jsonschema
import pytest

from tests.support import files
from tests.support.random_weights import random_models
from tests.support.server import Server, run

HOUSE = [
    {"role": "system", "content": "The lamp in room seven is on. " * 30},
    {"role": "user", "content": "Well?"},
]
SCHEMA = {
    "properties": {
        "favourite_colour_of_all": {"enum": ["ultramarine blue"]},
        "is_it_certain": {"type": "boolean"},
    },
    "required": ["favourite_colour_of_all", "is_it_certain"],
    "type": "object",
}


def cached(server, key=None):
    return server.post(key, messages=HOUSE, max_tokens=1).json()["usage"]["prompt_tokens_details"][
        "cached_tokens"
    ]


@pytest.mark.thorough
def test_prompts_outlive_game_mode_and_restarts_until_cleared(home):
    with Server(home.root) as server:
        assert cached(server) == 0
        server.http.post("/admin/pause")
        server.http.post("/admin/resume")
        assert cached(server) > 200
    with Server(home.root) as server:
        assert cached(server) > 200
        assert run("cache", "clear", home=home.root).returncode == 0
        key = server.add_key("diary")
        run("keys", "private", "diary", home=home.root)
        assert (cached(server, key), cached(server, key) > 200, cached(server)) == (0, True, 0)
    home.catalogue.write_text("[models.smollm2-135m-instruct]\nkv_type = 'q8_0'")
    with Server(home.root) as server:
        assert cached(server) == 0
    assert run("cache", "clear", home=home.root).returncode == 0
    assert not home.prompt_cache.exists()


def test_choices_share_their_prompt(server):
    before = server.metric("engine_prefilled_tokens_total")
    usage = server.chat(messages=[{"role": "system", "content": "Choose. " * 100}], n=4, max_tokens=1)[
        "usage"
    ]
    assert server.metric("engine_prefilled_tokens_total") - before <= usage["prompt_tokens"] + 4


def test_forced_tokens_save_steps(server):
    """Asking for log probabilities takes the plain path, since a forced token has none."""
    body = {
        "response_format": {"type": "json_schema", "json_schema": {"schema": SCHEMA}},
        "temperature": 0,
        "sogni_tools": False,
    }
    start = server.metric("engine_steps_total")
    fast = server.chat(**body)
    steps = server.metric("engine_steps_total")
    assert steps - start < fast["usage"]["completion_tokens"] / 2
    plain = server.chat(logprobs=True, **body)
    assert server.metric("engine_steps_total") - steps > 2 * (steps - start)
    for reply in (fast, plain):
        jsonschema.validate(json.loads(reply["choices"][0]["message"]["content"]), SCHEMA)
    cut = server.chat(max_tokens=3, **body)
    assert (cut["usage"]["completion_tokens"], cut["choices"][0]["finish_reason"]) == (3, "length")


@pytest.mark.thorough
def test_a_draft_model_from_models_toml(home):
    paths = [json.dumps(str(path)) for path in (files.starter(), random_models.hybrid())]
    home.catalogue.write_text(
        f"default = 'a'\n[models.a]\npath = {paths[0]}\ndraft = 'starter'\n"
        f"[models.b]\npath = {paths[1]}\ndraft = 'a'"
    )
    with Server(home.root) as server:
        assert "Tokyo" in server.say(
            messages=[{"role": "user", "content": "What is the capital of Japan?"}], temperature=0
        )
        assert server.metric("engine_accepted_tokens_total") > 0
        assert "their vocabularies differ" in server.post(model="b").text


@pytest.mark.thorough
def test_tune_remembers_and_bench_runs(home):
    model = random_models.hybrid()
    assert "flash_attention: True" in run("tune", model, "--prompt-tokens", 256, home=home.root).stdout
    stored = json.loads(home.tuning.read_text())
    (tuned,) = stored["models"].values()
    tuned["batch_size"] = 128
    home.tuning.write_text(json.dumps(stored))
    with Server(home.root, "--model", model):
        assert " = 128\n" in next(line for line in home.log.open() if "n_ubatch" in line)
        assert "appliance pause" in run("bench", home=home.root).stderr
    report = run("bench", model, "--runs", 1, "--only", "json", "--only", "restart", home=home.root).stdout
    assert "after a restart" in report
    assert "JSON reply" in report
