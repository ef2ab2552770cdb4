import pytest

from appliance.runs.run_store import MAX_ACTIVE
from tests.runs.test_sogni_sdk import ASK, TEMPLATE
from tests.support.inputs import clips
from tests.support.media_server import WORKFLOWS, ended, reference, start, step
from tests.support.server import run, wait_until
from tests.tools.conftest import call

DRAW = step("generate_image", prompt="a")


def needs(source, target, transform, **more):
    return {"dependsOn": [{"sourceStepId": source, "targetArgument": target, "transform": transform} | more]}


def test_every_steps_error_is_reported(media_server):
    steps = [
        DRAW,
        step("compose_script", brief="a"),
        step("generate_image", prompt=1),
        step("stitch_video") | needs("later", "videoIndices", "video_index"),
        step("stitch_video") | needs("generate_image", "videoIndices", "video_index"),
        step("apply_style", prompt="a") | needs("generate_image", "picture", "image_url"),
    ]
    response = media_server.http.post(WORKFLOWS, json={"input": {"steps": steps}})
    errors = {error["stepId"]: error["message"] for error in response.json()["details"]["errors"]}
    assert (response.status_code, response.json()["status"]) == (400, "error")
    causes = {
        "compose_script": "not a tool",
        "generate_image_3": "prompt",
        "stitch_video": "earlier step",
        "stitch_video_5": "makes image",
        "apply_style": "no argument",
    }
    assert errors.keys() == causes.keys()
    assert all(cause in errors[name] for name, cause in causes.items())


def test_inline_media_and_bindings_into_lists_and_overlays(media_server, tmp_path):
    steps = [
        DRAW,
        step("overlay_video")
        | {
            "dependsOn": needs("generate_image", "overlays", "overlay_items")["dependsOn"]
            + needs("$input_media", "sourceVideoIndex", "video_index")["dependsOn"]
        },
        step("stitch_video", videoIndices=[-1]) | needs("overlay_video", "videoIndices", "video_url"),
    ]
    workflow = ended(
        media_server,
        start(media_server, steps, media_references=[reference(clips.make_clip(tmp_path / "a.mp4"))]),
    )
    assert workflow["artifacts"][-1]["durationSeconds"] == pytest.approx(2, abs=0.05)


def test_a_failed_workflow_resumes_at_its_step(media_server):
    respond = media_server.comfy.respond
    requests = len(media_server.endpoint.requests)
    media_server.comfy.respond = lambda _graph: 1 / 0
    failed = ended(
        media_server,
        start(media_server, [DRAW, step("animate_photo", prompt="a") | {"onError": "retry_once"}]),
    )
    media_server.comfy.respond = respond
    assert failed["status"] == "failed"
    assert failed["error"]["type"] == "GPU_WORKER_FAILED"
    assert failed["steps"][1]["retry"] == {"count": 1}
    media_server.http.post(f"{WORKFLOWS}/{failed['workflowId']}/resume")
    assert ended(media_server, failed["workflowId"])["status"] == "completed"
    assert len(media_server.endpoint.requests) == requests + 1


def test_a_key_has_only_so_many_going_and_a_changed_repeat_is_refused(media_server):
    key = media_server.add_key("busy")
    media_server.endpoint.flowing.clear()
    ids = [start(media_server, [DRAW], key) for _ in range(MAX_ACTIVE)]
    headers = {"api-key": key, "authorization": "", "idempotency-key": "k"}
    assert (
        media_server.http.post(WORKFLOWS, json={"input": {"steps": [DRAW]}}, headers=headers).status_code
        == 409
    )
    outcomes = [
        media_server.http.post(f"{WORKFLOWS}/{ids[0]}/cancel", headers=headers).json()["data"]
        for _ in range(2)
    ]
    media_server.endpoint.flowing.set()
    assert [(o["workflow"]["status"], o["transitioned"]) for o in outcomes] == [
        ("cancelled", True),
        ("cancelled", False),
    ]
    statuses = [
        media_server.http.post(
            WORKFLOWS, json={"input": {"title": title, "steps": [DRAW]}}, headers=headers
        ).status_code
        for title in "aab"
    ]
    assert statuses == [201, 201, 409]
    assert {ended(media_server, other, key)["status"] for other in ids[1:]} == {"completed"}


def test_anothers_id_is_a_404(media_server):
    media_server.will_say("Hello.")
    workflow = ended(media_server, start(media_server, [DRAW]))["workflowId"]
    chat = media_server.http.post("/v1/chat/runs", json={"messages": ASK}).json()["data"]["run"]["runId"]
    media_server.http.get(f"/v1/chat/runs/{chat}/events/stream")
    record = media_server.http.get("/v1/replay/records").json()["records"][0]["runId"]
    private, public = (
        media_server.http.post(f"{WORKFLOWS}/templates", json=TEMPLATE | {"visibility": v}).json()["data"][
            "template"
        ]["id"]
        for v in ("private", "public")
    )
    headers = {"authorization": f"Bearer {media_server.add_key('nosy')}"}
    attempts = [
        *(
            ("GET", f"{path}{tail}")
            for path in (f"{WORKFLOWS}/{workflow}", f"/v1/chat/runs/{chat}")
            for tail in ("", "/events", "/events/stream")
        ),
        *(("POST", f"{WORKFLOWS}/{workflow}/{action}") for action in ("cancel", "resume", "reseed")),
        *(("POST", f"/v1/chat/runs/{chat}/{action}") for action in ("cancel", "confirm-cost")),
        *(
            (method, f"{WORKFLOWS}/templates/{name}")
            for method in ("PATCH", "DELETE")
            for name in (private, public)
        ),
        ("GET", f"{WORKFLOWS}/templates/{private}"),
        ("POST", f"{WORKFLOWS}/templates/{private}/fork"),
        ("POST", WORKFLOWS),
        ("GET", f"/v1/replay/records/{record}"),
    ]
    body = {"workflow_id": private, "tool_call_id": "a", "decision": "cancel"}
    assert {
        media_server.http.request(*attempt, headers=headers, json=body).status_code for attempt in attempts
    } == {404}
    assert media_server.http.get(WORKFLOWS, headers=headers).json()["data"]["workflows"] == []
    assert media_server.http.get("/v1/replay/records", headers=headers).json()["records"] == []
    seen = [
        t["id"]
        for t in media_server.http.get(f"{WORKFLOWS}/templates", headers=headers).json()["data"]["templates"]
    ]
    assert public in seen
    assert (private in seen) is False


def test_budgets(media_server):
    key = media_server.add_key("frugal")
    budgeted = run("keys", "budget", "frugal", "--tokens", 10, "--units", 2, home=media_server.home.root)
    assert budgeted.returncode == 0
    headers = {"authorization": f"Bearer {key}"}
    media_server.endpoint.flowing.clear()
    requests = len(media_server.endpoint.requests)
    two = start(media_server, [DRAW, DRAW], key)
    other = start(media_server, [DRAW], key)
    wait_until(lambda: len(media_server.endpoint.requests) == requests + 2)
    image = media_server.http.post("/v1/images/generations", json={"prompt": "a"}, headers=headers)
    assert image.status_code == 402
    media_server.endpoint.flowing.set()
    assert ended(media_server, other, key)["status"] == "completed"
    assert ended(media_server, two, key)["waitingReason"] == "insufficient_credit"
    assert (
        media_server.http.post(WORKFLOWS, json={"input": {"steps": [DRAW]}}, headers=headers).status_code
        == 402
    )

    media_server.will_say(call("generate_image", prompt="a"), "No.")
    assert media_server.post(key).json()["sogni_tool_results"][0]["error_type"] == "COST_LIMIT_EXCEEDED"
    refused = media_server.post(key)
    assert (refused.status_code, refused.json()["error"]["code"]) == (402, "insufficient_quota")
    message = media_server.http.post("/v1/messages", json={"messages": ASK}, headers=headers)
    assert message.json()["error"]["type"] == "billing_error"
    usage = next(row for row in media_server.http.get("/admin/usage").json() if row["name"] == "frugal")
    assert usage["units"] == 2
    assert "2 of 2" in run("usage", home=media_server.home.root).stdout

    media_server.http.put("/admin/keys/frugal/budget", json={})
    media_server.http.post(f"{WORKFLOWS}/{two}/resume", headers=headers)
    assert ended(media_server, two, key)["status"] == "completed"


def test_a_token_starts_nothing(media_server):
    headers = {"authorization": f"Bearer {media_server.http.post('/v1/auth/tokens').json()['token']}"}
    assert {
        media_server.http.post(path, headers=headers).status_code
        for path in (WORKFLOWS, "/v1/chat/runs", "/v1/creative-agent/tools/execute")
    } == {403}
