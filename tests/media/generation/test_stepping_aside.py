"""The language model makes room for a media job. RAM stands in for a GPU's memory here."""

import pytest
import tomlkit

from tests.support.inputs import clips
from tests.support.media_server import ended, start, step
from tests.support.peers.comfy import ComfyDouble
from tests.support.random_weights import random_models
from tests.support.scripted import ScriptedServer
from tests.support.server import wait_until
from tests.tools.conftest import call


@pytest.mark.thorough
def test_it_steps_aside_and_comes_back_and_game_mode_holds_a_run(tmp_path):
    video, loaded_during = clips.make_clip(tmp_path / "a.mp4").read_bytes(), []
    with ComfyDouble() as comfy:
        model = {"backend": "comfyui", "url": comfy.url, "workflows": {"video": "ltx-video"}, "size_gb": 1}
        (tmp_path / "models.toml").write_text(tomlkit.dumps({"models": {"video": model}}))
        (tmp_path / "settings.toml").write_text("ram_limit_mb = 2000")
        with ScriptedServer(tmp_path, random_models.hybrid()) as server:
            pool = server.services.models.pool
            comfy.respond = lambda _graph: loaded_during.append(len(pool.loaded())) or ("a.mp4", video)
            server.will_say(call("generate_video", prompt="a"), "Here.")
            assert server.say(messages=[{"role": "user", "content": "Generate a video."}]).startswith("Here.")
            assert (loaded_during, len(comfy.freed), len(pool.loaded())) == ([0], 1, 1)

            server.http.post("/admin/pause")
            assert server.http.post("/v1/videos/generations", json={"prompt": "a"}).status_code == 503
            waiting = start(server, [step("generate_video", prompt="a")])
            assert loaded_during == [0]
            server.http.post("/admin/resume")
            assert ended(server, waiting)["status"] == "completed"
            wait_until(pool.loaded)
