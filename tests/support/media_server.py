"""A scripted Qwen with a back end for every task, on doubles of their protocols."""

import json
from contextlib import contextmanager

import tomlkit

from tests.support.inputs import clips
from tests.support.inputs.samples import uri
from tests.support.models import onnx_doubles
from tests.support.peers.comfy import ComfyDouble
from tests.support.peers.image_endpoint import ImageEndpoint
from tests.support.random_weights import random_models
from tests.support.scripted import ScriptedServer

WORKFLOWS = "/v1/creative-agent/workflows"
GREEN = (0, 160, 0)
_SHIPPED = {
    "video": "ltx-video",
    "animate": "ltx-animate",
    "sound_to_video": "wan-s2v",
    "video_to_video": "wan-vace",
    "music": "ace-step",
    "video_to_audio": "mmaudio",
}


@contextmanager
def open_media_server(home):
    """Generated clips are a second of green, and generated sound is a tone of 660 Hz."""
    video = clips.make_clip(home / "made.mp4", colour=GREEN).read_bytes()
    sound = clips.make_sound(home / "made.wav", 2, 660).read_bytes()
    onnx_doubles.yolo_double(home / "yolo.onnx")
    onnx_doubles.sam2_double(home / "encoder.onnx", home / "decoder.onnx")
    with ComfyDouble() as comfy, ImageEndpoint() as endpoint:
        comfy.respond = lambda graph: (
            ("a.mp4", video) if "SaveVideo" in json.dumps(graph) else ("a.wav", sound)
        )
        small = {"width": 64, "height": 64}
        models = {
            "qwen": {"path": str(random_models.hybrid()), "context": 40_000, "rope_scale": 10},
            "painter": {"backend": "openai", "url": endpoint.url, "defaults": small},
            "comfy": {"backend": "comfyui", "url": comfy.url, "workflows": _SHIPPED, "defaults": small},
            "boxes": {"backend": "yolo", "path": "yolo.onnx"},
            "masks": {"backend": "sam2", "path": "encoder.onnx", "parts": {"decoder": "decoder.onnx"}},
        }
        (home / "models.toml").write_text(tomlkit.dumps({"models": models}))
        with ScriptedServer(home, "qwen") as server:
            server.comfy, server.endpoint = comfy, endpoint
            yield server


def reference(path, kind="video"):
    return {"kind": kind, "data_uri": uri(path.read_bytes())}


def fetched(server, url, folder):
    """With no key, as a chat client does."""
    response = server.http.get(url, headers={"authorization": ""})
    assert response.status_code == 200
    (path := folder / url.rpartition("/")[2]).write_bytes(response.content)
    return path


def start(server, steps, key=None, **body):
    headers = {"authorization": f"Bearer {key}"} if key else {}
    response = server.http.post(WORKFLOWS, json={"input": {"steps": steps}} | body, headers=headers)
    assert response.status_code == 201, response.text
    return response.json()["data"]["workflow"]["workflowId"]


def ended(server, workflow_id, key=None):
    headers = {"authorization": f"Bearer {key}"} if key else {}
    assert (
        "workflow_status" in server.http.get(f"{WORKFLOWS}/{workflow_id}/events/stream", headers=headers).text
    )
    return server.http.get(f"{WORKFLOWS}/{workflow_id}", headers=headers).json()["data"]["workflow"]


def step(tool, **arguments):
    return {"toolName": tool, "arguments": arguments}
