"""Sogni's own Python SDK, against the real server."""

import json

import pytest
from sogni_client import SogniClient
from sogni_client.errors import ApiError

from tests.api.dialects.test_structured import named
from tests.support.inputs import clips, samples
from tests.support.media_server import step
from tests.tools.conftest import call

pytestmark = pytest.mark.anyio

ASK = [{"role": "user", "content": "Draw a fox."}]
TEMPLATE = {
    "name": "Poster",
    "tags": ["mine"],
    "inputs": [
        {"name": "subject", "type": "text", "required": True},
        {"name": "count", "type": "number", "default": 2},
    ],
    "stages": [
        {
            "id": "draw",
            "type": "fixed",
            "tool": "generate_image",
            "produces": ["stills"],
            "args": {"prompt": "A poster of $inputs.subject", "numberOfVariations": "$inputs.count"},
        },
        {
            "id": "ink",
            "type": "batch",
            "overBinding": "$artifacts.stills.items[*]",
            "itemStage": {
                "type": "fixed",
                "tool": "apply_style",
                "args": {"prompt": "ink", "sourceImageIndex": "$item.selectedVersion.url"},
            },
        },
    ],
}


async def connect(server):
    return await SogniClient.create(rest_endpoint=server.url, api_key=server.key, disable_socket=True)


@pytest.fixture
async def sogni(media_server):
    async with await connect(media_server) as client:
        yield client


async def finished(sogni, workflow):
    frames = [frame async for frame in sogni.workflows.stream_events(workflow["workflowId"])]
    return await sogni.workflows.get(workflow["workflowId"]), frames


async def test_hosted_chat_and_its_replay(media_server, sogni):
    media_server.will_say(call("generate_image", prompt="a fox"), "Here.")
    reply = await sogni.chat.hosted.create(model="default", messages=ASK, think=False)
    workflow = await sogni.workflows.get(reply["creative_workflows"][0]["workflowId"])
    assert workflow["artifacts"][0]["url"] in reply["choices"][0]["message"]["content"]
    (latest,) = (await sogni.replay.list(limit=1))["records"]
    record = (await sogni.replay.get(latest["runId"]))["record"]
    assert latest["userRequest"] == "Draw a fox."
    assert latest["rounds"] == 2
    assert record["outcome"] == {"status": "completed"}
    assert record["rounds"][0]["tool_calls"][0]["cost_class"] == "image.standard"
    assert record["rounds"][0]["tool_results"][0]["ok"] is True
    assert (await sogni.replay.write(record | {"run_id": "mine"}))["redacted"]
    assert (await sogni.account.me())["username"] == "owner"


async def test_workflows(sogni):
    binding = {
        "sourceStepId": "generate_image",
        "targetArgument": "sourceImageIndex",
        "transform": "image_index",
    }
    plan = {
        "steps": [
            step("generate_image", prompt="a"),
            step("animate_photo", prompt="b") | {"dependsOn": [binding]},
        ]
    }
    started = await sogni.workflows.start(input=plan, idempotency_key="first", confirm_cost=False)
    assert started["awaitingCostApproval"] is True
    assert started["billingPreview"]["totalEstimatedCapacityUnits"] == 9
    assert (await sogni.workflows.resume(started["workflowId"]))["resumed"]
    done, frames = await finished(sogni, started)
    assert done["status"] == "completed"
    assert [artifact["kind"] for artifact in done["artifacts"]] == ["image", "video"]
    assert done["steps"][1]["input"]["normalizedArguments"]["sourceImageIndex"] == done["artifacts"][0]["url"]
    assert [frame["data"] for frame in frames[:-1]] == await sogni.workflows.events(done["workflowId"])
    later = [
        frame["event"]
        async for frame in sogni.workflows.stream_events(done["workflowId"], last_event_id=frames[-3]["id"])
    ]
    assert later == ["workflow_completed", "workflow_status"]
    assert (await sogni.workflows.start(input=plan, idempotency_key="first", confirm_cost=False))[
        "workflowId"
    ] == done["workflowId"]

    take = await sogni.workflows.reseed(
        done["workflowId"], seed_overrides={"generate_image": 7}, idempotency_key="again"
    )
    assert (await finished(sogni, take["workflow"]))[0]["steps"][0]["generation"]["params"] == {"seeds": [7]}
    repeat = await sogni.workflows.reseed(
        done["workflowId"], seed_overrides={"generate_image": 7}, idempotency_key="again"
    )
    assert repeat["reseed"] == take["reseed"]
    assert [w["workflowId"] for w in await sogni.workflows.list(limit=2)] == [
        take["workflow"]["workflowId"],
        done["workflowId"],
    ]
    assert (await sogni.workflows.cancel(done["workflowId"]))["status"] == "completed"
    with pytest.raises(ApiError, match="over the cap of 8"):
        await sogni.workflows.start(input=plan, max_estimated_capacity_units=8)


async def test_templates(media_server, sogni):
    templates = sogni.workflows.templates
    saved = await templates.create(TEMPLATE)
    changed = await templates.update(saved["id"], {"visibility": "public"})
    assert changed["version"] == "0.0.2"
    assert changed["tags"] == ["mine"]
    assert await templates.get(saved["id"]) == changed
    fork = await templates.fork(saved["id"], new_name="Mine")
    assert fork["visibility"] == "private"
    assert await templates.list(visibility="own", limit=1) == {"templates": [fork], "next_cursor": 1}
    done, _ = await finished(
        sogni, await sogni.workflows.start(workflow_id=fork["id"], inputs={"subject": "$run.id"})
    )
    assert [s["id"] for s in done["steps"]] == ["draw", "ink_1", "ink_2"]
    assert len(done["artifacts"]) == 4
    assert done["steps"][0]["input"]["arguments"]["prompt"] == "A poster of $run.id"
    assert done["steps"][2]["input"]["normalizedArguments"]["sourceImageIndex"] == done["artifacts"][1]["url"]
    with pytest.raises(ApiError, match=r"inputs\.count: Expected"):
        await sogni.workflows.start(workflow_id=fork["id"], inputs={"subject": "a", "count": "two"})
    await templates.delete(fork["id"])
    with pytest.raises(ApiError, match="no such template"):
        await templates.get(fork["id"])


@pytest.mark.parametrize("decision", ["confirm", "cancel"])
async def test_a_chat_run_waits_for_its_cost(media_server, sogni, decision):
    media_server.will_say(call("generate_image", prompt="a fox"), "There.")
    runs = sogni.chat.runs
    requests = len(media_server.endpoint.requests)
    run_id = (await runs.create(messages=ASK, runtime_config={"requireJobConfirmation": True}))["runId"]
    first = [event async for event in runs.stream_events(run_id)]
    details = first[-1]["payload"]["details"]
    assert (await runs.get(run_id))["status"] == "waiting_for_user"
    assert len(media_server.endpoint.requests) == requests
    for preview, status in ((None, 400), ({"totalEstimatedCapacityUnits": 0}, 409)):
        with pytest.raises(ApiError) as refused:
            await runs.confirm_cost(
                run_id, tool_call_id=details["toolCallId"], decision="confirm", accepted_cost_preview=preview
            )
        assert refused.value.status == status
    choice = {
        "decision": decision,
        "accepted_cost_preview": details["costApprovalPreview"],
        "overrides": {"width": 32},
    }
    await runs.confirm_cost(run_id, tool_call_id=details["toolCallId"], **choice)
    events = first + [
        event async for event in runs.stream_events(run_id, last_event_id=first[-1]["sequence"])
    ]
    run = await runs.get(run_id)
    assert [event["sequence"] for event in events] == list(range(len(events)))
    assert events == run["events"]
    assert events[0]["type"] == "run_created"
    assert events[-1]["type"] == "run_completed"
    assert run["finalResponse"]["content"][:6] == "There."
    assert [result["status"] for result in run["toolResults"]] == [
        "ok" if decision == "confirm" else "cancelled"
    ]
    assert [request.fields["size"] for request in media_server.endpoint.requests[requests:]] == ["32x32"] * (
        decision == "confirm"
    )


async def test_a_chat_run_is_cancelled_in_its_tool(media_server, sogni):
    media_server.will_say(call("generate_video", prompt="a fox"))
    media_server.comfy.flowing.clear()
    run_id = (await sogni.chat.runs.create(messages=ASK))["runId"]
    async for event in sogni.chat.runs.stream_events(run_id):
        if event["type"] == "tool_call_progress" and event["payload"]["progress"]:
            run = await sogni.chat.runs.cancel(run_id, "Enough.")
    media_server.comfy.flowing.set()
    assert event["type"] == "run_cancelled"
    assert run["cancellationReason"] == "Enough."
    assert media_server.comfy.interrupted


async def test_the_real_model_plans_what_can_be_submitted_unchanged(server, media_server, sogni):
    brief = {"brief": "A neon bakery teaser.", "scene_count": 2, "duration_seconds": 6, "include_audio": True}
    async with await connect(server) as starter:
        planned = (await starter.chat.hosted.execute_tool(tool="compose_workflow", arguments=brief))["data"][
            "result"
        ]
        drafted = (
            await starter.chat.hosted.execute_tool(
                tool="compose_workflow_template", arguments=brief | {"name": "Teaser"}
            )
        )["data"]["result"]
    assert planned["validation"]["status"] == "valid"
    assert planned["estimated_capacity_units"] == 16
    assert drafted["validation"]["status"] == "valid"
    done, _ = await finished(sogni, await sogni.workflows.start(input=planned["plan"]))
    assert done["status"] == "completed"
    assert done["artifacts"][-1]["durationSeconds"] == pytest.approx(2, abs=0.1)
    saved = await sogni.workflows.templates.create(drafted["template_draft"])
    done, _ = await finished(
        sogni, await sogni.workflows.start(workflow_id=saved["id"], inputs={"subject": "Buns"})
    )
    assert (done["status"], done["steps"][0]["input"]["arguments"]["prompt"][:6]) == ("completed", "Buns. ")


async def test_a_forced_planner_answers_in_its_call_and_can_revise(media_server, sogni):
    change = (
        '{"changes": [{"stage": "draw", "argument": "aspectRatio", "value": "16:9"}], "music": "calm piano"}'
    )
    media_server.will_say(
        call(
            "compose_workflow_template", brief="Wide, with music.", name="Poster", existing_template=TEMPLATE
        ),
        change,
    )
    reply = await sogni.chat.hosted.create(
        model="default", messages=ASK, tool_choice=named("compose_workflow_template")
    )
    result = json.loads(reply["choices"][0]["message"]["tool_calls"][0]["function"]["arguments"])
    stages = result["template_draft"]["stages"]
    assert [stage["id"] for stage in stages] == ["draw", "ink", "music"]
    assert stages[0]["args"]["aspectRatio"] == "16:9"
    assert (result["template_draft"]["version"], result["validation"]["status"]) == ("0.0.2", "valid")


async def test_uploaded_files_reach_a_workflow_and_a_chat_run(media_server, sogni, tmp_path):
    projects, rest = sogni.projects, sogni.projects.client.rest
    slot = {"jobId": "mine", "imageId": "one", "type": "referenceImage", "contentType": "image/png"}
    await rest.put_bytes(await projects.upload_url(slot), samples.png(1), content_type="image/png")
    photo = await projects.download_url(slot)
    slot = {"jobId": "mine", "type": "referenceVideo", "contentType": "video/mp4"}
    clip = clips.make_clip(tmp_path / "clip.mp4").read_bytes()
    await rest.put_bytes(await projects.media_upload_url(slot), clip, content_type="video/mp4")
    video = await projects.media_download_url(slot)
    assert not await projects.assets.try_bind_file(
        clip, "video/mp4", {"projectId": "a", "type": "referenceVideo"}
    )

    references = [{"kind": "image", "url": photo}, {"kind": "video", "url": video}]
    plan = {"steps": [step("edit_image", prompt="a hat"), step("video_to_video", prompt="ink")]}
    done, _ = await finished(sogni, await sogni.workflows.start(input=plan, media_references=references))
    assert [artifact["kind"] for artifact in done["artifacts"]] == ["image", "video"]

    media_server.will_say(call("edit_image", prompt="a cap"), "Here.")
    run = await sogni.chat.runs.create(messages=ASK, media_references=references, confirm_cost=True)
    assert [event async for event in sogni.chat.runs.stream_events(run["runId"])]
    assert len((await sogni.chat.runs.get(run["runId"]))["artifacts"]) == 1
    assert media_server.endpoint.requests[-1].fields["prompt"] == "a cap"
