import subprocess
import sys

import pytest
import tomlkit

from appliance.server.port_checks import claim
from appliance.tools.sources.config import McpConfig
from appliance.tools.sources.mcp_source import McpSource
from tests.api.dialects.test_structured import named
from tests.support.media_server import fetched
from tests.support.models import projectors
from tests.support.peers import mcp_camera
from tests.support.peers.image_endpoint import Handler, Loopback
from tests.support.random_weights import random_models
from tests.support.server import Server, make_home, run, wait_until
from tests.tools.conftest import accepts

CAMERA = [sys.executable, mcp_camera.__file__]


class Refusing(Handler):
    def do_GET(self):
        self.rfile.read(int(self.headers.get("content-length", 0)))
        self.answer(b"<html>", int(self.path.split("/")[1]), {"content-type": "text/html"})

    do_POST = do_GET


@pytest.mark.anyio
async def test_a_failure_is_put_in_plain_words(tmp_path):
    dying = [sys.executable, "-c", "import sys; sys.exit('API_TOKEN is not set')"]
    with Loopback(Refusing) as site:
        for config, words in [
            ({"command": ["no-such-program"]}, "there is no program no-such-program"),
            ({"command": dying, "cwd": str(tmp_path / "gone")}, "gone, is not a folder"),
            ({"command": dying}, "ended, saying: API_TOKEN is not set"),
            ({"url": f"{site.url}/401/secret"}, "refused access (401). Check its `headers`"),
            ({"url": f"{site.url}/404/secret"}, "answered 404. Check its `url`"),
            ({"url": f"{site.url}/200/secret"}, "does not answer as an MCP server does"),
        ]:
            report = await McpSource("mine", McpConfig(**config)).report()
            assert words in report and "secret" not in report
    assert "Is it running?" in await McpSource("mine", McpConfig(url=site.url)).report()


@pytest.fixture(scope="module")
def camera(tmp_path_factory):
    """The real engine, with an MCP server of the older kind."""
    home, port = make_home(tmp_path_factory.mktemp("camera")), claim("127.0.0.1", 0)[1]
    blind = {"path": str(random_models.hybrid())}
    seeing = blind | {"projector": str(projectors.projector(64, "qwen"))}
    models = {"blind": blind, "seeing": seeing, "cramped": seeing | {"context": 768}}
    (home / "models.toml").write_text(tomlkit.dumps({"default": "seeing", "models": models}))
    (home / "tools.toml").write_text(
        f'[mcp.camera]\nurl = "http://127.0.0.1:{port}/sse"\n[mcp.gone]\ncommand = ["no-such-program"]'
    )
    with subprocess.Popen([*CAMERA, str(port)]) as process:
        try:
            wait_until(lambda: accepts(port), 60)
            with Server(home) as server:
                yield server
        finally:
            process.kill()


@pytest.mark.thorough
def test_doctor_tries_each_server(camera):
    done = run("doctor", home=camera.home)
    assert "MCP servers\n  camera: 3 tools\n  gone: unavailable: there is no program" in done.stdout
    assert "unavailable" not in done.stderr


@pytest.mark.thorough
def test_a_tools_picture_reaches_a_model_that_sees(camera, tmp_path):
    def ask(model, tool):
        reply = camera.chat(model=model, tool_choice=named(f"camera_{tool}"), max_tokens=30, temperature=0)
        return reply["usage"]["prompt_tokens"], reply["sogni_tool_results"][0]

    (small, result), (large, _) = ask("seeing", "small"), ask("seeing", "large")
    assert large - small == (1024 // 32) ** 2 - (128 // 32) ** 2
    assert fetched(camera, result["output_assets"][0]["url"], tmp_path).suffix == ".png"
    for model in ("blind", "cramped"):  # each is told that it was left out, and answers
        assert ask(model, "large")[0] < small + 100
    assert ask("seeing", "broken")[1]["message"].startswith(
        "The porch.\n[The image was left out. It is damaged"
    )


@pytest.mark.thorough
def test_the_apps_monitor_is_told_of_a_server_that_failed(camera):
    said = "The MCP server gone is unavailable: there is no program no-such-program."
    wait_until(lambda: said in camera.http.get("/admin/status").text)
