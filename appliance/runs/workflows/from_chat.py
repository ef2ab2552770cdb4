"""Keeps the tools that a chat ran as a workflow."""

from appliance.access.callers import Caller
from appliance.media.session import MediaState
from appliance.runs.redaction import redact
from appliance.runs.run_store import Json, NewEvent, Once, Run, Status
from appliance.runs.runner import Runner
from appliance.runs.workflows.executor import new_run
from appliance.runs.workflows.plan import Step, name_steps
from appliance.runs.workflows.state import StepState, WorkflowState, artifacts_of, step_events


def _status_of(outcomes: set[bool]) -> Status:
    if len(outcomes) > 1:
        return "partial_failure"
    return "completed" if True in outcomes else "failed"


async def record_workflow(
    runner: Runner,
    caller: Caller,
    results: list[Json],
    media: MediaState,
    inherited: int,
    units: list[int],
    chat_id: str,
) -> Run:
    steps = [Step(tool_name=result["tool"], arguments=redact(result["params"])) for result in results]
    name_steps(steps)
    states, title = [], ", ".join(dict.fromkeys(step.tool_name for step in steps))[:200]
    events: list[NewEvent] = [("workflow_started", {"message": title})]
    for step, result, cost in zip(steps, results, units, strict=True):
        result = redact(result) | {"output_assets": result.get("output_assets", [])}
        ending, artifacts = "completed" if result["ok"] else "failed", artifacts_of(step, result)
        state = StepState(step, ending, attempts=1, units=cost, result=result, artifacts=artifacts)
        states.append(state)
        events += [("step_started", {"stepId": step.id, "toolName": step.tool_name}), *step_events(state)]
    status = _status_of({result["ok"] for result in results})
    events.append(
        ("workflow_failed", {}) if status == "failed" else ("workflow_completed", {"outcome": status})
    )
    whole = WorkflowState(steps=states, media=media, units=sum(units), recorded=True, inherited=inherited)
    run = new_run(caller.account, caller.key.id, title, status)
    return (await runner.create(run, whole, events, Once(fingerprint=chat_id and f"chat {chat_id}")))[0]
