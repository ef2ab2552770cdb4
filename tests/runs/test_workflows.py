import pytest

from appliance.runs.store import MOST_ACTIVE
from tests.runs.test_sogni_sdk import ASK, TEMPLATE
from tests.support import clips
from tests.support.server import run, wait_until
from tests.support.studio import WORKFLOWS, ended, reference, start, step
from tests.tools.conftest import call

DRAW = step("generate_image", prompt="a")


def needs(source, target, transform, **more):
    return {"dependsOn": [{"sourceStepId": source, "targetArgument": target, "transform": transform} | more]}


def test_every_steps_error_is_reported(studio):
    steps = [
        DRAW,
        step("compose_script", brief="a"),
        step("generate_image", prompt=1),
        step("stitch_video") | needs("later", "videoIndices", "video_index"),
        step("stitch_video") | needs("generate_image", "videoIndices", "video_index"),
        step("apply_style", prompt="a") | needs("generate_image", "picture", "image_url"),
    ]
    response = studio.http.post(WORKFLOWS, json={"input": {"steps": steps}})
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


def test_inline_media_and_bindings_into_lists_and_overlays(studio, tmp_path):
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
        studio, start(studio, steps, media_references=[reference(clips.make_clip(tmp_path / "a.mp4"))])
    )
    assert workflow["artifacts"][-1]["durationSeconds"] == pytest.approx(2, abs=0.05)


def test_a_failed_workflow_resumes_at_its_step(studio):
    respond = studio.comfy.respond
    requests = len(studio.endpoint.requests)
    studio.comfy.respond = lambda _graph: 1 / 0
    failed = ended(
        studio, start(studio, [DRAW, step("animate_photo", prompt="a") | {"onError": "retry_once"}])
    )
    studio.comfy.respond = respond
    assert failed["status"] == "failed"
    assert failed["error"]["type"] == "GPU_WORKER_FAILED"
    assert failed["steps"][1]["retry"] == {"count": 1}
    studio.http.post(f"{WORKFLOWS}/{failed['workflowId']}/resume")
    assert ended(studio, failed["workflowId"])["status"] == "completed"
    assert len(studio.endpoint.requests) == requests + 1


def test_a_key_has_only_so_many_going_and_a_changed_repeat_is_refused(studio):
    key = studio.add_key("busy")
    studio.endpoint.flowing.clear()
    ids = [start(studio, [DRAW], key) for _ in range(MOST_ACTIVE)]
    headers = {"api-key": key, "authorization": "", "idempotency-key": "k"}
    assert studio.http.post(WORKFLOWS, json={"input": {"steps": [DRAW]}}, headers=headers).status_code == 409
    outcomes = [
        studio.http.post(f"{WORKFLOWS}/{ids[0]}/cancel", headers=headers).json()["data"] for _ in range(2)
    ]
    studio.endpoint.flowing.set()
    assert [(o["workflow"]["status"], o["transitioned"]) for o in outcomes] == [
        ("cancelled", True),
        ("cancelled", False),
    ]
    statuses = [
        studio.http.post(
            WORKFLOWS, json={"input": {"title": title, "steps": [DRAW]}}, headers=headers
        ).status_code
        for title in "aab"
    ]
    assert statuses == [201, 201, 409]
    assert {ended(studio, other, key)["status"] for other in ids[1:]} == {"completed"}


def test_anothers_id_is_a_404(studio):
    studio.will_say("Hello.")
    workflow = ended(studio, start(studio, [DRAW]))["workflowId"]
    chat = studio.http.post("/v1/chat/runs", json={"messages": ASK}).json()["data"]["run"]["runId"]
    studio.http.get(f"/v1/chat/runs/{chat}/events/stream")
    record = studio.http.get("/v1/replay/records").json()["records"][0]["runId"]
    private, public = (
        studio.http.post(f"{WORKFLOWS}/templates", json=TEMPLATE | {"visibility": v}).json()["data"][
            "template"
        ]["id"]
        for v in ("private", "public")
    )
    headers = {"authorization": f"Bearer {studio.add_key('nosy')}"}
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
        studio.http.request(*attempt, headers=headers, json=body).status_code for attempt in attempts
    } == {404}
    assert studio.http.get(WORKFLOWS, headers=headers).json()["data"]["workflows"] == []
    assert studio.http.get("/v1/replay/records", headers=headers).json()["records"] == []
    seen = [
        t["id"]
        for t in studio.http.get(f"{WORKFLOWS}/templates", headers=headers).json()["data"]["templates"]
    ]
    assert public in seen
    assert (private in seen) is False


def test_budgets(studio):
    key = studio.add_key("frugal")
    budgeted = run("keys", "budget", "frugal", "--tokens", 10, "--units", 2, home=studio.home.root)
    assert budgeted.returncode == 0
    headers = {"authorization": f"Bearer {key}"}
    studio.endpoint.flowing.clear()
    requests = len(studio.endpoint.requests)
    two = start(studio, [DRAW, DRAW], key)
    other = start(studio, [DRAW], key)
    wait_until(lambda: len(studio.endpoint.requests) == requests + 2)
    image = studio.http.post("/v1/images/generations", json={"prompt": "a"}, headers=headers)
    assert image.status_code == 402
    studio.endpoint.flowing.set()
    assert ended(studio, other, key)["status"] == "completed"
    assert ended(studio, two, key)["waitingReason"] == "insufficient_credit"
    assert studio.http.post(WORKFLOWS, json={"input": {"steps": [DRAW]}}, headers=headers).status_code == 402

    studio.will_say(call("generate_image", prompt="a"), "No.")
    assert studio.post(key).json()["sogni_tool_results"][0]["error_type"] == "COST_LIMIT_EXCEEDED"
    refused = studio.post(key)
    assert (refused.status_code, refused.json()["error"]["code"]) == (402, "insufficient_quota")
    message = studio.http.post("/v1/messages", json={"messages": ASK}, headers=headers)
    assert message.json()["error"]["type"] == "billing_error"
    usage = next(row for row in studio.http.get("/admin/usage").json() if row["name"] == "frugal")
    assert usage["units"] == 2
    assert "2 of 2" in run("usage", home=studio.home.root).stdout

    studio.http.put("/admin/keys/frugal/budget", json={})
    studio.http.post(f"{WORKFLOWS}/{two}/resume", headers=headers)
    assert ended(studio, two, key)["status"] == "completed"


def test_a_token_starts_nothing(studio):
    headers = {"authorization": f"Bearer {studio.http.post('/v1/auth/tokens').json()['token']}"}
    assert {
        studio.http.post(path, headers=headers).status_code
        for path in (WORKFLOWS, "/v1/chat/runs", "/v1/creative-agent/tools/execute")
    } == {403}
