"""Schemathesis, over the OpenAPI document of the real server."""

import contextlib

import hypothesis
import pytest
import schemathesis
import tomlkit

from tests.support import files
from tests.support.models import minilm
from tests.support.peers.hub import Hub
from tests.support.peers.image_endpoint import ImageEndpoint, plain_png
from tests.support.random_weights import random_models
from tests.support.server import Server

# These never end by themselves, would turn the others into refusals, would open the port to the LAN,
# or would have the server connect to addresses that were made up.
LEFT_OUT = ("/admin/events", "/admin/pause", "/admin/share", "/admin/tools/sources", "/admin/tools/web")


@pytest.mark.timeout(1800)
@pytest.mark.parametrize(
    "examples", [pytest.param(5, marks=pytest.mark.thorough), pytest.param(60, marks=pytest.mark.slow)]
)
def test_no_request_is_a_500(home, examples):
    failures, count = {}, 0
    with Hub() as hub, ImageEndpoint() as endpoint:
        endpoint.respond = lambda _fields: plain_png()
        models = {
            "tiny": {"path": str(random_models.hybrid()), "context": 512, "tier": "brief"},
            "minilm": {"path": str(minilm.embedder())},
            "whisper": {"backend": "whisper", "path": str(files.whisper())},
            "painter": {"backend": "openai", "url": endpoint.url},
        }
        tiers = {"brief": {"limits": {"max_tokens": [1, 2]}}}
        home.catalogue.write_text(tomlkit.dumps({"default": "tiny", "models": models, "tiers": tiers}))
        with Server(home.root, "--rate-limit", 0, HF_ENDPOINT=hub.url) as server:
            schema = schemathesis.openapi.from_dict(server.http.get("/openapi.json").json())

            def attempt(case):
                nonlocal count
                count += 1
                if isinstance(body := case.body, dict):
                    if isinstance(body.get("source"), str):  # or it might list the whole disk
                        body["source"] = f"absent/{body['source']}".replace("..", "")
                    if isinstance(body.get("model"), str) and count % 4:  # or nearly all would be a 404
                        body["model"] = "default"
                response = case.call(base_url=server.url, headers={"api-key": server.key}, timeout=60)
                if response.status_code == 500:
                    failures[case.operation.label] = (
                        case.path_parameters,
                        case.query,
                        case.body,
                        response.text,
                    )

            for operation in (result.ok() for result in schema.get_all_operations()):
                for mode in schemathesis.GenerationMode if operation.path not in LEFT_OUT else ():
                    settings = hypothesis.settings(
                        max_examples=examples,
                        suppress_health_check=list(hypothesis.HealthCheck),
                        phases=[hypothesis.Phase.generate],
                    )
                    with contextlib.suppress(
                        hypothesis.errors.Unsatisfiable, schemathesis.core.control.SkipTest
                    ):
                        settings(hypothesis.given(operation.as_strategy(generation_mode=mode))(attempt))()
    print(count, "requests")
    assert not failures, home.log.read_text()[-6000:]
    assert count > 40 * examples
    assert "unexpectedly" not in home.log.read_text()
