import sys

import huggingface_hub.constants  # noqa: F401 - it reads HF_ENDPOINT once, so before a test sets that
import hypothesis
import pytest
import tomlkit

from appliance.server.port_checks import claim
from appliance.store.home import Home
from tests.support import files
from tests.support.media_server import open_media_server
from tests.support.models import minilm, projectors, voices
from tests.support.random_weights import random_models
from tests.support.scripted import ScriptedServer
from tests.support.server import Server, make_home
from tests.support.tool_bench import ToolBench

hypothesis.settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("repeatable")


def pytest_collection_modifyitems(config, items):
    """Whatever -m says, and counted as deselected."""
    foreign = "posix" if sys.platform == "win32" else "windows"
    config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker(foreign)])
    items[:] = [item for item in items if not item.get_closest_marker(foreign)]


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture
def home(tmp_path):
    return Home.open(make_home(tmp_path / "my home"))


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """The real server on the real starter model."""
    home = make_home(tmp_path_factory.mktemp("shared") / "my home")
    (home / "settings.toml").write_text('cors_origins = ["https://app.example"]')
    with Server(home, "--rate-limit", 0, "--ctx", 2048) as running:
        yield running


@pytest.fixture(scope="session")
def qwen(tmp_path_factory):
    """The real server with Qwen3.5's template and special tokens, saying what it is told to."""
    with ScriptedServer(tmp_path_factory.mktemp("qwen"), random_models.hybrid()) as running:
        yield running


@pytest.fixture(scope="session")
def senses(tmp_path_factory):
    """The real server with models that see, hear, transcribe, embed and rank."""
    home = make_home(tmp_path_factory.mktemp("senses") / "home")
    hybrid = str(random_models.hybrid())
    models = {
        "seeing": {"path": hybrid, "projector": str(projectors.projector(64, "qwen"))},
        "hearing": {"path": hybrid, "projector": str(projectors.projector(64, "ears"))},
        "whisper": {"backend": "whisper", "path": str(files.whisper())},
        "minilm": {"path": str(minilm.embedder())},
        "ranker": {"path": str(minilm.reranker())},
    }
    (home / "models.toml").write_text(tomlkit.dumps({"models": models}))
    (home / "settings.toml").write_text("max_upload_mb = 30")
    with Server(home, "--rate-limit", 0, "--ctx", 1024) as running:
        yield running


@pytest.fixture(scope="session")
def talking(tmp_path_factory):
    """The scripted model, with a trained voice, a trained Whisper, and Wyoming."""
    settings = f"mdns = false\nwyoming_port = {claim('127.0.0.1', 0)[1]}"
    with ScriptedServer(
        voices.make_home(tmp_path_factory.mktemp("talking"), settings), random_models.hybrid()
    ) as running:
        yield running


@pytest.fixture
def said(talking, monkeypatch):
    """The sentences that reach the voice."""
    sentences, say = [], talking.services.speaker.say

    async def watched(voice, sentence, *speed):
        sentences.append(sentence)
        return await say(voice, sentence, *speed)

    monkeypatch.setattr(talking.services.speaker, "say", watched)
    return sentences


@pytest.fixture(scope="session")
def media_server(tmp_path_factory):
    with open_media_server(tmp_path_factory.mktemp("media_server")) as running:
        yield running


@pytest.fixture(scope="session")
def workshop(tmp_path_factory):
    with ToolBench(tmp_path_factory.mktemp("workshop"), random_models.hybrid()) as running:
        yield running


@pytest.fixture
def double(workshop):
    """An MCP server, added to the workshop."""
    with workshop.with_double() as added:
        yield added
