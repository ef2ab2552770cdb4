"""What is stored of a workflow, and how clients see it."""

from datetime import UTC, datetime
from typing import Any
from urllib.parse import quote

import msgspec
from msgspec import Struct, field

from appliance.chat.conversation import ToolCall
from appliance.media.session import MediaState
from appliance.runs.run_store import Json, LoggedEvent, NewEvent, Run
from appliance.runs.workflows.plan import Step
from appliance.tools.leave import Answer

ROUTE = "/v1/creative-agent/workflows"


class StepState(Struct):
    step: Step
    status: str = "queued"
    attempts: int = 0
    interruptions: int = 0
    outside: bool = False  # running it again could repeat an effect elsewhere
    units: int = 0
    bound: Json | None = None  # its arguments, with what earlier steps gave
    result: Json | None = None
    artifacts: list[Json] = field(default_factory=list)
    started: float | None = None
    ended: float | None = None


class WorkflowState(Struct, kw_only=True):
    steps: list[StepState]
    media: MediaState
    token_type: str = "auto"
    units: int = 0
    marker: str = ""  # begins a template's references to earlier steps
    template_id: str | None = None
    recorded: bool = False  # of a chat, after the fact
    inherited: int = 0  # results that were there before the first step
    waiting: str | None = None
    asked: ToolCall | None = None  # the call that waits for leave, under an id that is new with each asking
    request: Json | None = None  # that call, as a client shows it
    answer: Answer | None = None  # a person's, until its step starts
    error: Json | None = None

    @classmethod
    def of(cls, run: Run) -> "WorkflowState":
        return msgspec.json.decode(run.state, type=cls)


def iso(moment: float | None) -> str | None:
    return None if moment is None else datetime.fromtimestamp(moment, UTC).isoformat(timespec="milliseconds")


def artifacts_of(step: Step, result: Json) -> list[Json]:
    """A step that makes no media leaves its words."""
    origin = {"toolName": step.tool_name, "stepId": step.id}
    names = {
        "asset_id": "id",
        "type": "kind",
        "mime_type": "mimeType",
        "duration_seconds": "durationSeconds",
        "size_bytes": "sizeBytes",
    }
    if not result["ok"]:
        return []
    made = [
        {names.get(key, key): value for key, value in asset.items()} | origin
        for asset in result["output_assets"]
    ]
    words = result["message"]
    text = {"id": f"{step.id}-text", "kind": "text", "url": f"data:text/plain;charset=utf-8,{quote(words)}"}
    return made or [text | origin | {"metadata": {"text": words}}]


def step_events(state: StepState) -> list[NewEvent]:
    """Those with which a step ends."""
    result = state.result or {}
    about = {"stepId": state.step.id, "toolName": state.step.tool_name, "message": result.get("message")}
    if state.status != "completed":
        return [("step_failed", about | {"errorType": result.get("error_type")})]
    return [
        *(("artifact_created", {"stepId": state.step.id, "artifact": a}) for a in state.artifacts),
        ("step_completed", about),
    ]


def wire_event(run: Run, event: LoggedEvent) -> Json:
    # SDKs stop at a frame whose status is an ending, and a failed workflow may be resumed, so only the
    # last frame of a stream says that.
    place = {"id": f"{run.id}:{event.sequence}", "workflowId": run.id, "sequence": event.sequence}
    about = {"type": event.type, "timestamp": iso(event.time), "message": event.data.get("message")}
    return place | about | {"data": event.data}


def _wire_step(run: Run, index: int, state: StepState) -> Json:
    result = state.result or {}
    return {
        "id": state.step.id,
        "workflowId": run.id,
        "sequence": index,
        "status": state.status,
        "tool": {"name": state.step.tool_name},
        "input": {"arguments": state.step.arguments, "normalizedArguments": state.bound},
        "generation": {"selectedModel": result.get("model_id"), "params": result.get("metadata")},
        "cost": {"estimate": state.units},
        "artifacts": state.artifacts,
        "warnings": result.get("warnings", []),
        "error": None
        if result.get("ok", True)
        else {"type": result["error_type"], "message": result["message"]},
        "retry": {"count": max(state.attempts - 1, 0) + state.interruptions},
        "timestamps": {"startedAt": iso(state.started), "completedAt": iso(state.ended)},
    }


def snapshot(run: Run, events: list[LoggedEvent] | None = None) -> Json:
    state = WorkflowState.of(run)
    plan = {"title": run.title, "steps": [step.step for step in state.steps]}
    wire: dict[str, Any] = {
        "workflowId": run.id,
        "status": run.status,
        "title": run.title,
        "templateId": state.template_id,
        "input": plan,
        "plan": plan,
        "steps": [_wire_step(run, index, step) for index, step in enumerate(state.steps)],
        "artifacts": [artifact for step in state.steps for artifact in step.artifacts],
        "waitingReason": state.waiting,
        "toolApprovalRequest": state.request,
        "awaitingCostApproval": state.waiting == "cost_approval_required",
        "billingPreview": {"totalEstimatedCapacityUnits": state.units, "tokenType": state.token_type},
        "error": state.error,
        "createTime": int(run.created * 1000),
        "updateTime": int(run.updated * 1000),
    }
    return wire if events is None else wire | {"events": [wire_event(run, event) for event in events]}


def links(run: Run, base_url: str) -> Json:
    url = f"{base_url}{ROUTE}/{run.id}"
    return {
        "workflowId": run.id,
        "status": run.status,
        "url": url,
        "eventsUrl": f"{url}/events",
        "streamUrl": f"{url}/events/stream",
    }
