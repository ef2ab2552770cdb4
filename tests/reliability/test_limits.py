"""Each stated limit just past its edge, and ordinary input at ten times its size, under a memory cap."""

import io
import json
import sys

import numpy as np
import psutil
import pytest
import tomlkit

from tests.media.input.test_decoding import claiming
from tests.support import files
from tests.support.inputs import samples
from tests.support.inputs.documents import zipped
from tests.support.inputs.samples import uri
from tests.support.media_server import WORKFLOWS, step
from tests.support.models import minilm, projectors
from tests.support.random_weights import random_models
from tests.support.server import HELLO, Server, make_home

pytestmark = [pytest.mark.thorough, pytest.mark.skipif(sys.platform != "linux", reason="CI is Linux")]

HEADROOM = 1536 << 20
CHAT = "/v1/chat/completions"


@pytest.fixture(scope="module")
def capped(tmp_path_factory):
    home = make_home(tmp_path_factory.mktemp("capped") / "home")
    models = {
        "tiny": {
            "path": str(random_models.hybrid()),
            "projector": str(projectors.projector(64, "qwen", "ears")),
            "context": 200_000,
            "rope_scale": 49,
        },
        "minilm": {"path": str(minilm.embedder())},
        "whisper": {"backend": "whisper", "path": str(files.whisper())},
    }
    (home / "models.toml").write_text(tomlkit.dumps({"default": "tiny", "models": models}))
    with Server(home, "--rate-limit", 0) as server:
        worker = server.worker()
        limit = worker.memory_info().data + HEADROOM
        worker.rlimit(psutil.RLIMIT_DATA, (limit, -1))  # its children inherit it
        yield server
        assert worker.is_running()


def asking(*parts, **fields):
    return {
        "messages": [{"role": "user", "content": [*parts]}],
        "max_tokens": 1,
        "sogni_tools": False,
    } | fields


def silence(seconds):
    return samples.sound(np.zeros(seconds * 100, np.float32), 100)


def tool(number):
    return {
        "type": "function",
        "function": {"name": f"f{number}", "parameters": {"properties": {"a": {"type": "string"}}}},
    }


def part(kind, data):
    return (
        {"type": "file", "file_data": uri(data)}
        if kind == "file"
        else {"type": f"{kind}_url", f"{kind}_url": uri(data)}
    )


PAST_THE_EDGE = {
    "text": (CHAT, lambda: asking({"text": "a " * (4 << 20) + "a"}), "8 MB"),
    "upload": (CHAT, lambda: io.BytesIO(b" " * ((280 << 20) + 1)), "280 MB"),
    "other bodies": ("/v1/embeddings", lambda: io.BytesIO(b" " * ((8 << 20) + 1)), "8 MB"),
    "nesting": (CHAT, lambda: io.BytesIO(b"[" * 65 + b"]" * 65), "64 levels"),
    "values": (CHAT, lambda: [0] * 250_001, "250000"),
    "messages": (CHAT, lambda: {"messages": HELLO * 10_001}, "10000"),
    "tools": (CHAT, lambda: asking(tools=[*map(tool, range(1025))]), "1024"),
    "stops": (CHAT, lambda: asking(stop=["a"] * 257), "256"),
    "stop length": (CHAT, lambda: asking(stop="a" * 257), "256"),
    "user": (CHAT, lambda: asking(user="a" * 513), "512"),
    "choices": (CHAT, lambda: asking(n=129), "128"),
    "images": (CHAT, lambda: asking(*[part("image", b"a")] * 1025), "1024 images"),
    "attachments": (CHAT, lambda: asking(*[part("file", b"a")] * 65), "64 attachments"),
    "markup": (CHAT, lambda: asking(part("file", zipped({"a.xml": bytes((32 << 20) + 1)}))), "32 MB"),
    "pixels": (CHAT, lambda: asking(part("image", claiming(10_001))), "100 million"),
    "heard": (CHAT, lambda: asking(part("audio", silence(1802))), "30 minutes"),
    "transcribed": (
        "/v1/audio/transcriptions",
        lambda: {"file": uri(silence(10_802)).partition(",")[2]},
        "180 minutes",
    ),
    "pages": (CHAT, lambda: asking(part("file", samples.pdf(*"a" * 2001))), "2000 pages"),
    "characters": (CHAT, lambda: asking(part("file", b"a" * ((8 << 20) + 1))), "characters"),
    "texts": ("/v1/embeddings", lambda: {"input": ["a"] * 2049}, "2048"),
    "steps": (WORKFLOWS, lambda: {"input": {"steps": [step("inspect_asset")] * 13}}, "12"),
    "references": (CHAT, lambda: asking(media_references=[{}] * 65), "64"),
    "video": (
        WORKFLOWS,
        lambda: {
            "input": {"steps": [step("generate_video", prompt="a", duration=25.1, numberOfVariations=16)] * 3}
        },
        "20 minutes",
    ),
    "template": (f"{WORKFLOWS}/templates", lambda: {"name": "a", "brief": "a" * (256 << 10)}, "256 KB"),
}


@pytest.mark.parametrize("name", PAST_THE_EDGE)
def test_just_past_a_limit(capped, name):
    path, make, words = PAST_THE_EDGE[name]
    body = make()
    response = capped.http.post(path, content=body if isinstance(body, io.BytesIO) else json.dumps(body))
    assert response.status_code in (400, 413), response.text
    assert words in response.text, response.text
    assert response.elapsed.total_seconds() < 10


def test_the_largest_body_fits(capped):
    photo = part("image", samples.png() + bytes((10 << 20) - len(samples.png())))
    assert capped.http.post(CHAT, json=asking(*[photo] * 20)).status_code == 200


def test_the_most_tools_fit(capped):
    body = asking({"text": "a"}, tools=[*map(tool, range(1024))], tool_choice="required")
    response = capped.http.post(CHAT, json=body)
    assert response.status_code == 200, response.text


COUNT = "/v1/messages/count_tokens"
SCALED = {
    "text": (COUNT, lambda n: asking({"type": "text", "text": "The quick brown fox. " * 1000 * n})),
    "one word": (COUNT, lambda n: asking({"type": "text", "text": "a" * 20_000 * n})),
    "messages": (
        COUNT,
        lambda n: {
            "messages": [
                {"role": role, "content": "Hello"} for _ in range(100 * n) for role in ("assistant", "user")
            ]
        },
    ),
    "tools": (CHAT, lambda n: asking({"text": "a"}, tools=[*map(tool, range(12 * n))])),
    "embeddings": ("/v1/embeddings", lambda n: {"input": ["a short note"] * 32 * n}),
    "record": (
        "/v1/replay/records",
        lambda n: {"schemaVersion": 2, "run_id": "a", "user_request": "Bearer of news, " * 10_000 * n},
    ),
}


@pytest.mark.parametrize("name", SCALED)
def test_ten_times_the_input_costs_about_ten_times_as_much(capped, name):
    path, make = SCALED[name]
    worker = capped.worker()

    def seconds(size, repeats):
        before = sum(worker.cpu_times()[:2])
        for _ in range(repeats):
            capped.http.delete("/admin/cache")
            assert capped.http.post(path, json=make(size)).is_success
        return (sum(worker.cpu_times()[:2]) - before) / repeats

    seconds(1, 1)
    print(name, ratio := seconds(10, 1) / seconds(1, 5))
    assert ratio < 25
