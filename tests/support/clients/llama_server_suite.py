"""A pytest plugin for llama.cpp's server tests: where one would start llama-server, it gets Appliance.

The tests are not changed. llama-server's options become models.toml where there is a counterpart, and the
tests' models, which are on the hub, are replaced by ours of the same kind.
"""

import sys
from contextlib import ExitStack
from pathlib import Path
from types import ModuleType
from urllib.parse import urlsplit

import pytest
import tomlkit

from tests.support import files
from tests.support.models import minilm
from tests.support.random_weights import random_models, tiny_models
from tests.support.server import Server, make_home

# By a word in the name of the model that they stand for. The first that matches is used.
MODELS = {
    "infill": random_models.hybrid,
    "stories": lambda: tiny_models.path("llama-2"),
    "bge": minilm.embedder,
    "reranker": minilm.reranker,
    "gemma": tiny_models.gemma,
    "LFM": random_models.hybrid,
}
# llama-server answers to any name. Here the owner lists them.
_NAMES = ["test", "codellama70b", "davinci-002", "gpt-3.5-turbo-instruct", "gpt-4.1"]


def _catalogue(options):
    name, *aliases = options.model_alias.split(",")
    slots = options.n_slots or 1
    model = {
        "path": str(next(make for word, make in MODELS.items() if word in options.model_hf_repo)()),
        "aliases": [*aliases, *_NAMES],
        "context": options.n_ctx // (1 if options.kv_unified else slots),  # what one request may fill
        "parallel": slots,
        "threads": 1,  # on so small a model, more would only wait for each other
        "tier": "options",
    }
    if options.chat_template_file:
        model["template"] = str(files.template_path(Path(options.chat_template_file).stem))
    if options.reasoning in ("on", "auto"):
        model["template_variables"] = {"enable_thinking": True}
    usual = {"temperature": options.temperature, "min_p": 0.05}
    if (options.n_predict or 0) > 0:
        usual["max_tokens"] = options.n_predict
    tiers = {"options": {"presets": {"default": usual}}}
    return {"default": name, "models": {name: model}, "tiers": tiers}


class _Servers:
    """One for each key. It stays up, and loads each test's model afresh."""

    def __init__(self, folders, resources):
        self._folders, self._resources, self._running = folders, resources, {}

    def _launch(self, key):
        home = make_home(self._folders.mktemp("home"))
        (home / "settings.toml").write_text("rate_limit = 0\ndisk_cache_mb = 0\nram_cache_mb = 0\n")
        server = Server(home, APPLIANCE_API_KEY=key) if key else Server(home, "--no-auth")
        return self._resources.enter_context(server)

    def start(self, options):
        if options.api_key not in self._running:
            self._running[options.api_key] = self._launch(options.api_key)
        server, catalogue = self._running[options.api_key], _catalogue(options)
        earlier = server.http.get("/admin/models").json()
        for name in (row["id"] for row in earlier if row["state"] == "loaded"):
            server.http.post("/admin/models/unload", json={"model": name}).raise_for_status()
        (server.home / "models.toml").write_text(tomlkit.dumps(catalogue))
        server.http.get("/admin/models").raise_for_status()  # which reads the file again
        server.http.post("/admin/models/load", json={"model": catalogue["default"]}).raise_for_status()
        options.server_port = urlsplit(server.url).port


def pytest_configure():
    sys.modules["wget"] = ModuleType("wget")  # imported for downloads, which these tests do not make


@pytest.fixture(scope="session", autouse=True)
def appliance_for_llama_server(tmp_path_factory):
    with ExitStack() as resources:
        servers = _Servers(tmp_path_factory, resources)
        patch = resources.enter_context(pytest.MonkeyPatch.context())
        patch.setattr("utils.ServerProcess.start", lambda options, **_: servers.start(options))
        yield
