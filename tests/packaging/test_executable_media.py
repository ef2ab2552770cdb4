"""The executable's media runtimes."""

import sys

import pytest
import tomlkit
from wyoming.info import Describe

from appliance.server.port_checks import claim
from tests.support import files
from tests.support.clients.wyoming_client import WyomingClient
from tests.support.hosts import offline, software_gpu
from tests.support.inputs import clips, documents, long_files, photos, samples
from tests.support.media_server import ended, reference, start, step
from tests.support.models import onnx_doubles, projectors, voices
from tests.support.peers.comfy import ComfyDouble
from tests.support.random_weights import random_diffusion, random_models, random_songs

pytestmark = pytest.mark.timeout(1200)


def one_for_each_library():
    pictures = (make(photos.halves()) for make in (photos.heic, photos.avif))
    return [*pictures, documents.pptx(), documents.html(), long_files.mail(1), "Grüße".encode("cp1252")]


@pytest.mark.frozen
def test_its_media_runtimes_work(machine):
    onnx_doubles.yolo_double(yolo := machine.folder / "yolo.onnx")
    uploads = [reference(clips.make_clip(machine.folder / "a.mp4", tone=440))]
    with ComfyDouble() as comfy:
        comfy.respond = lambda _graph: ("a.wav", samples.sound(samples.tone()))
        models = {
            "whisper": {"backend": "whisper", "path": str(files.whisper())},
            "yolo": {"backend": "yolo", "path": str(yolo)},
            "music": {"backend": "comfyui", "url": comfy.url, "workflows": {"music": "ace-step"}},
            "seeing": {
                "path": str(random_models.hybrid()),
                "projector": str(projectors.projector(64, "qwen")),
            },
        }
        (machine.home / "models.toml").write_text(tomlkit.dumps({"models": models}))
        with machine.serve() as server:
            assert (
                "kitchen"
                in server.sdk.audio.transcriptions.create(model="whisper", file=samples.speech()).text
            )
            picture = samples.uri(samples.png())
            assert server.http.post(
                "/v1/predictions", json={"model": "yolo", "input": {"image": picture, "return_json": False}}
            ).json()["output"]["url"]
            parts = [
                {"type": "image_url", "image_url": picture},
                {"type": "file", "file_data": samples.uri(samples.pdf("a"))},
                *({"type": "file", "file_data": samples.uri(data)} for data in one_for_each_library()),
            ]
            assert server.chat(
                model="seeing", messages=[{"role": "user", "content": parts}], max_tokens=1, sogni_tools=False
            )
            scan = documents.pdf(documents.placed(documents.printed("Paid in full")))
            messages = [{"role": "user", "content": [{"type": "file", "file_data": samples.uri(scan)}]}]
            assert "Paid in full" in server.http.post("/apply-template", json={"messages": messages}).text
            steps = [
                step("add_subtitles", srt="0:00:00,0 --> 0:00:01,0\nHello שלום"),
                step("generate_music", prompt="a"),
            ]
            workflow = ended(server, start(server, steps, media_references=uploads))
            assert workflow["status"] == "completed", workflow["error"]


@pytest.mark.frozen
def test_it_speaks(machine):
    port = claim("127.0.0.1", 0)[1]
    voices.make_home(machine.home, f"mdns = false\nwyoming_port = {port}")
    with machine.serve() as server:
        machine.run("keys", "add", "house", "--address", "127.0.0.1")
        with WyomingClient(port) as client:
            client.send(Describe())
            assert client.read().data["tts"][0]["voices"]
        for form in ("mp3", "opus"):
            sound = server.sdk.audio.speech.create(
                model="tts-1", voice="alloy", input="**Thank you** very much.", response_format=form
            )
            assert voices.heard(server, sound.content) == "thank you very much"


@pytest.mark.frozen
@pytest.mark.skipif(sys.platform != "linux", reason="needs a network namespace")
def test_it_announces_wyoming(machine):
    (machine.home / "settings.toml").write_text("wyoming_port = 10300")
    serve = [machine.program, "serve", "--home", machine.home]
    found = offline.attempts(
        [sys.executable, "-m", "tests.support.hosts.announced", *serve], machine.folder / "user"
    )
    assert "224.0.0.251 port 5353" in found


@pytest.mark.parametrize(
    "build",
    [pytest.param("machine", marks=pytest.mark.frozen), pytest.param("released", marks=pytest.mark.release)],
)
def test_it_makes_a_song(request, build):
    machine, (model, decoder) = request.getfixturevalue(build), random_songs.yue2()
    singer = {"backend": "songs", "path": str(model), "parts": {"decoder": str(decoder)}}
    (machine.home / "models.toml").write_text(tomlkit.dumps({"models": {"singer": singer}}))
    with machine.serve() as server:
        workflow = ended(server, start(server, [step("generate_music", prompt="a", duration=10, steps=2)]))
        assert workflow["status"] == "completed", workflow["error"]


@pytest.mark.release
@pytest.mark.parametrize("driver", [dict, software_gpu.variables], ids=["cpu", "vulkan"])
def test_it_makes_an_image(released, driver):
    (released.home / "models.toml").write_text(
        tomlkit.dumps(
            {"models": {"flux": {"backend": "diffusion", "path": str(random_diffusion.checkpoint())}}}
        )
    )
    with released.serve(**driver()) as server:
        server.http.timeout = 600
        reply = server.http.post(
            "/v1/images/generations", json={"prompt": "a fox", "size": "64x64", "steps": 2}
        )
        assert reply.json().get("size") == "64x64", reply.text
