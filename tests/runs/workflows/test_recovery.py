"""kill -9, and what is there afterwards."""

import contextlib
import random
import time
from collections import Counter

import psutil
import pytest
import tomlkit

from tests.api.dialects.test_structured import named
from tests.support.inputs import clips
from tests.support.media_server import WORKFLOWS, ended, fetched, reference, start, step
from tests.support.peers.image_endpoint import ImageEndpoint
from tests.support.server import Server, wait_until

EDITS = [
    step("stitch_video", videoIndices=[-1, -1], transition={"type": "fade"}),
    step("overlay_video", overlays=[{"kind": "text", "position": "center", "text": "Hello"}]),
    step("replace_video_segment", startSeconds=1, endSeconds=2, replacementVideoIndex=-1),
    step("add_subtitles", cues=[{"startSeconds": 0, "endSeconds": 1, "text": "One"}]),
]


def serve(home):
    return Server(home.root, "--rate-limit", 0, "--ctx", 1024)


def pull_the_plug(server):
    parent = psutil.Process(server.process.pid)
    family = [parent, *parent.children(recursive=True)]
    for process in family:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()
    server.process.wait()


@pytest.mark.timeout(1500)
@pytest.mark.parametrize(
    "kills", [pytest.param(3, marks=pytest.mark.thorough), pytest.param(50, marks=pytest.mark.slow)]
)
def test_a_workflow_survives_a_kill_at_any_point(home, tmp_path, kills):
    uploads = [reference(clips.make_clip(tmp_path / "a.mp4", 2, tone=440, size=(320, 240)))]
    chance = random.Random(9)
    found_at = Counter()
    accepted = None
    told = []
    for _ in range(kills + 1):
        with serve(home) as server:
            workflow = ended(server, accepted or start(server, EDITS, media_references=uploads))
            clip = clips.decode(fetched(server, "/assets/" + workflow["artifacts"][-1]["id"], tmp_path))
            if not accepted:
                began = time.monotonic()
                ended(server, start(server, EDITS, media_references=uploads))
                seconds, expected = time.monotonic() - began, clip
            events = workflow["events"]
            assert workflow["status"] == "completed"
            assert len(workflow["artifacts"]) == len(EDITS)
            assert [event["sequence"] for event in events] == list(range(len(events)))
            assert events[: len(told)] == told
            assert all((a == b).all() for a, b in zip(clip.frames, expected.frames, strict=True))
            for name in (edit["toolName"] for edit in EDITS):
                kinds = [event["type"] for event in events if event["data"].get("stepId") == name]
                assert kinds.index("step_completed") == len(kinds) - 1
            if accepted:
                found_at[
                    next((s["id"] for s in workflow["steps"] if s["retry"]["count"]), "between steps")
                ] += 1

            accepted = start(server, EDITS, media_references=uploads)
            time.sleep(chance.uniform(0, seconds))
            told = server.http.get(f"{WORKFLOWS}/{accepted}/events").json()["data"]["events"]
            pull_the_plug(server)
    print(dict(found_at))


@pytest.mark.thorough
def test_what_may_have_acted_elsewhere_is_reported_and_not_repeated(home):
    with ImageEndpoint() as endpoint:
        home.catalogue.write_text(
            tomlkit.dumps({"models": {"paid": {"backend": "openai", "url": endpoint.url}}})
        )
        tool = {"description": "Ring the bell.", "method": "POST", "url": f"{endpoint.url}/bell"}
        home.tools.write_text(tomlkit.dumps({"max_rounds": 1, "http": {"bell": tool}}))
        endpoint.flowing.clear()
        with serve(home) as server:
            workflow_id = start(server, [step("generate_image", prompt="a", width=32, height=32)])
            body = {
                "messages": [{"role": "user", "content": "Ring."}],
                "tool_choice": named("bell"),
                "sampling": {"max_tokens": 40},
            }
            run_id = server.http.post("/v1/chat/runs", json=body).json()["data"]["run"]["runId"]
            wait_until(lambda: len(endpoint.requests) == 2)
            pull_the_plug(server)
        endpoint.flowing.set()
        with serve(home) as server:
            waiting = ended(server, workflow_id)
            assert waiting["status"] == "waiting_for_user"
            assert "may have had its effect" in waiting["events"][-1]["message"]
            server.http.get(f"/v1/chat/runs/{run_id}/events/stream")
            run = server.http.get(f"/v1/chat/runs/{run_id}").json()["data"]["run"]
            assert run["status"] == "partial_failure"
            assert "not repeated" in run["toolResults"][0]["summary"]
            assert len(endpoint.requests) == 2
            server.http.post(f"{WORKFLOWS}/{workflow_id}/resume")
            assert ended(server, workflow_id)["status"] == "completed"
            assert len(endpoint.requests) == 3
