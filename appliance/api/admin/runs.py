"""Every key's runs and usage."""

import asyncio

from litestar import delete, get, post, put
from litestar.params import FromPath
from msgspec import Struct

from appliance.access.usage import DayUsage
from appliance.api.http.body import read_body
from appliance.api.http.routes import OWNER, ApiRequest, Json, number
from appliance.runs.executors import approval_request
from appliance.tools.leave import Approval

LISTED = 100


class RunRow(Struct):
    id: str
    kind: str
    key: str
    title: str
    status: str
    progress: float
    created: float
    tool_approval_request: Json | None = None


class Budget(Struct):
    tokens: int | None = None
    units: int | None = None


@get("/admin/runs", opt={OWNER: True})
async def list_all_runs(request: ApiRequest) -> list[RunRow]:
    """The active runs, then the latest others."""
    services = request.services
    runner, names = services.runner, {key.id: key.name for key in await asyncio.to_thread(services.keys.all)}
    store = runner.store
    runs = await runner.call(
        lambda: {r.id: (r, approval_request(r)) for r in (*store.active(), *store.latest(LISTED))}
    )
    return [
        RunRow(
            run.id,
            run.kind,
            names.get(run.key_id, run.key_id),
            run.title,
            run.status,
            runner.progress.get(run.id, float(run.status == "completed")),
            run.created,
            asked,
        )
        for run, asked in runs.values()
    ]


@delete("/admin/runs/{run_id:str}", opt={OWNER: True})
async def cancel_any_run(request: ApiRequest, run_id: FromPath[str]) -> None:
    """Cancel a run."""
    await request.services.runner.cancel(run_id, None, None, "The server's owner cancelled it.")


@post("/admin/runs/{run_id:str}/approval", status_code=204, opt={OWNER: True, "body": Approval})
async def answer_any_run(request: ApiRequest, run_id: FromPath[str]) -> None:
    """Allow or deny the call that a run waits on. `always` makes a rule for the run's key."""
    runner, approval = request.services.runner, await read_body(request, Approval)
    await request.services.runs.answer(
        await runner.call(runner.store.get, run_id), request.user.key.id, approval
    )


@get("/admin/usage", opt={OWNER: True, "query": ["days"]})
async def get_usage(request: ApiRequest) -> list[DayUsage]:
    """Requests, tokens and capacity units by day and key; today's, unless `days` says more."""
    days = number(request.query_params.get("days"), "days", 1)
    return await asyncio.to_thread(request.services.usage.report, days)


@put("/admin/keys/{key_id:str}/budget", status_code=204, opt={OWNER: True, "body": Budget})
async def set_budget(request: ApiRequest, key_id: FromPath[str]) -> None:
    """Set what a key may use in a day; null for no limit."""
    body = await read_body(request, Budget)
    await asyncio.to_thread(request.services.keys.set_budget, key_id, body.tokens, body.units)
