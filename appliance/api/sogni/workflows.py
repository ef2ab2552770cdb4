"""/v1/creative-agent/workflows"""

import asyncio
import secrets
from typing import Annotated, Any, Literal

from litestar import get, post
from litestar.params import FromPath
from msgspec import Meta, Struct, field

from appliance.api.http.body import read_body
from appliance.api.http.routes import STORAGE, UPLOADS, ApiRequest, action
from appliance.api.openai.chat_request import TokenType
from appliance.api.sogni.common import event_routes, once, own_run, paging, runs_of, shown, success
from appliance.errors import InvalidRequest, NotFound
from appliance.media.session import MediaSession
from appliance.runs.run_store import Json, Run
from appliance.runs.templates.compiler import MEDIA_INPUTS, compile_steps, typed_inputs
from appliance.runs.templates.template_store import read_template
from appliance.runs.workflows.executor import new_run
from appliance.runs.workflows.plan import Plan, Step
from appliance.runs.workflows.state import ROUTE, WorkflowState, snapshot, wire_event
from appliance.service.replying.reply_request import References
from appliance.service.replying.tool_contexts import upload_all
from appliance.tools.leave import Approval

_ONE = ROUTE + "/{workflow_id:str}"


class WorkflowRequest(Struct, kw_only=True):
    input: Plan | None = None
    workflow_id: str | None = None
    inputs: dict[str, Any] = field(default_factory=dict)
    media_references: References = field(default_factory=list)
    token_type: TokenType = "auto"
    billing_mode: Literal["auto", "tokens", "subscription"] = "auto"
    max_estimated_capacity_units: Annotated[float, Meta(ge=0, le=1e12)] | None = None
    confirm_cost: bool = True


class ResumeRequest(Struct):
    tool_approval: Approval | None = None


class ReseedRequest(Struct):
    seed_overrides: dict[str, Annotated[int, Meta(ge=0, le=2**53)]] = field(default_factory=dict)


async def _from_template(
    request: ApiRequest, body: WorkflowRequest, run: Run, session: MediaSession, marker: str
) -> list[Step]:
    store = request.services.templates
    stored = await asyncio.to_thread(store.get, run.owner, body.workflow_id or "")
    template = read_template(stored)
    inputs, run.title = typed_inputs(template, body.inputs), template.name
    for declared in template.inputs:
        if declared.type in MEDIA_INPUTS and (given := inputs[declared.name]):
            sources = given if declared.multiple else [given]
            urls = [
                session.state.url(await session.take(s, f"inputs.{declared.name}", declared.type))
                for s in sources
            ]
            inputs[declared.name] = urls if declared.multiple else urls[0]
    tools = await runs_of(request).host.tools(run.key_id)
    try:
        await asyncio.to_thread(store.get, run.owner, stored["id"], own=True)
    except NotFound:  # another key's steps get none of this key's grants
        tools = {name: tool for name, tool in tools.items() if not tool.source}
    steps = await asyncio.to_thread(compile_steps, template, inputs, tools, marker, run.id)
    if foreign := next((step for step in steps if step.tool_name not in tools), None):
        raise InvalidRequest(
            f"The step {foreign.id} needs {foreign.tool_name!r:.80}, which this template cannot run."
        )
    return steps


@post(ROUTE, opt={UPLOADS: True, "body": WorkflowRequest})
async def start_workflow(request: ApiRequest) -> Json:
    """Start a plan, or a saved template with its inputs. It is on the disk when this answers."""
    services = request.services
    workflows = runs_of(request).workflows
    caller = request.user
    body = await read_body(request, WorkflowRequest)
    if bool(body.input) == bool(body.workflow_id):
        raise InvalidRequest("Send either input, with steps, or the workflow_id of a template.")
    key = await once(request, body)
    runner = services.runner
    if earlier := await runner.call(runner.store.earlier, caller.account, "workflow", key):
        return success(workflow=await shown(request, earlier, snapshot), idempotent=True)
    run = new_run(caller.account, caller.key.id, body.input.title if body.input else "")
    session = services.tool_contexts.media_session(caller, request.media_state())
    marker = "" if body.input else secrets.token_hex(8)
    steps = body.input.steps if body.input else await _from_template(request, body, run, session, marker)
    cap = body.max_estimated_capacity_units
    states, units = await workflows.checked(run.key_id, steps, None if cap is None else int(cap))
    services.usage.require(caller.key, "units", units)
    await upload_all(session, body.media_references)
    run.title = run.title or ", ".join(step.tool_name for step in steps)[:200]
    state = WorkflowState(
        steps=states,
        media=session.state,
        token_type=body.token_type,
        units=units,
        marker=marker,
        template_id=body.workflow_id,
    )
    run, repeated = await workflows.start(run, state, key, confirmed=body.confirm_cost)
    return success(workflow=await shown(request, run, snapshot), idempotent=repeated)


@get(ROUTE, opt={STORAGE: True, "query": ["limit", "offset"]})
async def list_workflows(request: ApiRequest) -> Json:
    """This key's workflows without their events, the newest first."""
    runner = request.services.runner
    limit, offset = paging(request)
    runs = await runner.call(runner.store.page, request.user.account, "workflow", limit + 1, offset)
    workflows = await asyncio.to_thread(lambda: [snapshot(run) for run in runs[:limit]])
    return success(workflows=workflows, next=offset + limit if len(runs) > limit else None)


@get(_ONE, opt={STORAGE: True})
async def get_workflow(request: ApiRequest, workflow_id: FromPath[str]) -> Json:
    """One workflow, as it is now."""
    return success(workflow=await shown(request, await own_run(request, "workflow", workflow_id), snapshot))


@action(f"{_ONE}/cancel", storage=True)
async def cancel_workflow(request: ApiRequest, workflow_id: FromPath[str]) -> Json:
    """Stop it, and the step that is running."""
    runner = request.services.runner
    run, ended = await runner.cancel(workflow_id, request.user.account, "workflow", "Cancelled.")
    return success(workflow=await shown(request, run, snapshot), transitioned=ended)


@action(f"{_ONE}/resume", body=ResumeRequest)
async def resume_workflow(request: ApiRequest, workflow_id: FromPath[str]) -> Json:
    """Go on with one that waits or has failed. Completed steps are kept."""
    caller, body = request.user, await read_body(request, ResumeRequest)
    run, resumed = await runs_of(request).workflows.resume(
        workflow_id, caller.account, caller.key.id, body.tool_approval
    )
    return success(workflow=await shown(request, run, snapshot), resumed=resumed)


@post(f"{_ONE}/reseed", opt={"body": ReseedRequest})
async def reseed_workflow(request: ApiRequest, workflow_id: FromPath[str]) -> Json:
    """Run the same steps as a new workflow, with other seeds."""
    workflows = runs_of(request).workflows
    caller = request.user
    body = await read_body(request, ReseedRequest)
    source = await own_run(request, "workflow", workflow_id)
    key = await once(request, body)
    services = request.services
    run = await services.runner.call(services.runner.store.earlier, caller.account, "workflow", key)
    repeated = True
    if not run:
        state = await workflows.reseeded(source, caller.key.id, body.seed_overrides)
        services.usage.require(caller.key, "units", state.units)
        run, repeated = await workflows.start(
            new_run(caller.account, caller.key.id, source.title), state, key
        )
    steps = (state.step for state in WorkflowState.of(run).steps)
    seeds = [
        {"stepId": step.id, "seed": step.arguments["seed"]} for step in steps if "seed" in step.arguments
    ]
    reseed = {"cloned_from_run_id": source.id, "steps": seeds}
    return success(workflow=await shown(request, run, snapshot), reseed=reseed, idempotent=repeated)


list_events, stream_events = event_routes(_ONE, "workflow", "workflow", wire_event)
