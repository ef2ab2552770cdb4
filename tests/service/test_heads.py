"""Prediction heads, as the owner sets them up."""

import pytest
import tomlkit

from tests.support.hosts.lent_cpu import lent_cpu
from tests.support.random_weights import tiny_models
from tests.support.scripted import ScriptedServer
from tests.support.server import Server, make_home


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    home = make_home(tmp_path_factory.mktemp("heads") / "home")
    names = ("counting", "counting-alone", "counting-head", "window", "window-head")
    names += ("counting-eagle", "counting-for-dflash", "counting-dflash")
    models = {name: {"path": str(tiny_models.path(name)), "threads": 1} for name in names}
    models["unaided"] = models["counting"] | {"speculate": False}
    models["counting-alone"]["draft"], models["window"]["draft"] = "counting-head", "window-head"
    models["eagle"] = models["counting-alone"] | {"draft": "counting-eagle"}
    models["counting-for-dflash"]["draft"] = "counting-dflash"
    (home / "models.toml").write_text(tomlkit.dumps({"default": "counting", "models": models}))
    with Server(home, "--rate-limit", 0) as running:
        yield running


def complete(server, model):
    """Its text, and how many tokens were guessed for it."""
    before = server.metric("engine_drafted_tokens_total")
    body = {"model": model, "prompt": [1, 260], "max_tokens": 50, "temperature": 0, "ignore_eos": True}
    reply = server.http.post("/v1/completions", json=body).raise_for_status().json()
    assert server.metric("engine_failed_steps_total") == 0
    return reply["choices"][0]["text"], server.metric("engine_drafted_tokens_total") - before


def test_a_head_is_used_unasked_whether_in_the_file_or_named_as_the_draft(server):
    expected = "".join(f" w{number}" for number in range(2, 52))
    assert complete(server, "unaided") == (expected, 0)
    for model in ("counting", "counting-alone", "eagle", "counting-for-dflash"):
        text, drafted = complete(server, model)
        assert text == expected
        assert drafted
    assert complete(server, "window")[1]


@pytest.mark.parametrize("head", ["counting-head", "counting-eagle", "counting-dflash"])
def test_a_head_alone_is_refused(server, head):
    reply = server.http.post("/v1/completions", json={"model": head, "prompt": [1, 260]})
    assert "Name it as the `draft` of its model" in reply.json()["error"]["message"]


@pytest.mark.parametrize(
    ("keep_on_gpu", "logged"),
    [
        (True, ["keeps on the card: logits, hidden states, checkpoints"]),
        (None, [f"With {name} on the card" for name in ("logits", "hidden states", "checkpoints")]),
        (False, []),
    ],
)
def test_what_stays_on_a_card_is_timed_unless_the_owner_says(tmp_path, keep_on_gpu, logged):
    home = make_home(tmp_path / "home")
    with lent_cpu() as endpoint:
        model = {"path": str(tiny_models.path("counting")), "workers": [endpoint]}
        model |= {} if keep_on_gpu is None else {"keep_on_gpu": keep_on_gpu}
        (home / "models.toml").write_text(tomlkit.dumps({"default": "it", "models": {"it": model}}))
        with Server(home) as server:
            assert complete(server, "it")[0] == "".join(f" w{number}" for number in range(2, 52))
            # A worker would hang up on a reused graph, once the head's buffer had grown.
            counts = server.http.get("/admin/status").json()["engines"][0]["counts"]
            assert counts["graphs_built"] >= counts["steps"] > 0
    log = "".join(path.read_text("utf-8") for path in home.rglob("*.log"))
    assert all(line in log for line in logged)
    assert ("on the card" in log) == bool(logged)
    assert "another result" not in log


def test_a_model_whose_engine_breaks_is_loaded_again(tmp_path):
    with ScriptedServer(tmp_path, tiny_models.path("attention")) as server:
        ((_, loaded),) = server.services.models.pool.loaded()
        context = loaded.engine._stepper._context
        context.launch = context.reset = None
        assert server.post().status_code == 503
        assert server.post(max_tokens=1).status_code == 200
