"""What these routes share: the envelope, paging, idempotency and event streams."""

import asyncio
import hashlib
from collections.abc import Callable
from typing import Any

import msgspec
from litestar import get
from litestar.handlers import HTTPRouteHandler
from litestar.response.base import ASGIResponse

from appliance.api.http.delivery import Reply, Writer, sse
from appliance.api.http.routes import STORAGE, ApiRequest, number
from appliance.api.sogni.errors import error_body
from appliance.errors import Forbidden, invalid
from appliance.runs.executors import Executors
from appliance.runs.run_store import Json, Kind, LoggedEvent, Once, Run
from appliance.service.problems import Problem

MAX_LISTED = 200
Wire = Callable[[Run, LoggedEvent], Json]
Snapshot = Callable[[Run, list[LoggedEvent]], Json]


def success(**data: Any) -> Json:
    return {"status": "success", "data": data}


def runs_of(request: ApiRequest) -> Executors:
    if request.user.by_token:
        raise Forbidden("A token never makes the server run tools. Use the key itself.")
    return request.services.runs


def paging(request: ApiRequest) -> tuple[int, int]:
    query = request.query_params
    limit, offset = number(query.get("limit"), "limit", 50), number(query.get("offset"), "offset", 0)
    return min(max(limit, 1), MAX_LISTED), max(offset, 0)


async def once(request: ApiRequest, body: Any) -> Once:
    if not (key := request.headers.get("idempotency-key")):
        return Once()
    if len(key) > 255:
        raise invalid("Idempotency-Key", "It may have 255 characters.")
    content = request.scope["path"].encode() + msgspec.json.encode(body, order="sorted")
    return Once(key, (await asyncio.to_thread(hashlib.sha256, content)).hexdigest())


async def own_run(request: ApiRequest, kind: Kind, run_id: str) -> Run:
    runner = request.services.runner
    return await runner.call(runner.store.get, run_id, request.user.account, kind)


async def shown(request: ApiRequest, run: Run, snapshot: Snapshot) -> Json:
    runner = request.services.runner
    return await runner.call(lambda: snapshot(runner.store.get(run.id), runner.store.events(run.id)))


def _after(request: ApiRequest) -> int:
    """A browser that reconnects sends the header, and still the query that it began with."""
    header = request.headers.get("last-event-id", "").rpartition(":")[2]
    return max(number(header, "Last-Event-ID", -1), number(request.query_params.get("after"), "after", -1))


class _EventWriter(Writer[LoggedEvent | Run]):
    def __init__(self, run: Run, wire: Wire) -> None:
        self._run, self._wire = run, wire

    def frames(self, event: LoggedEvent | Run) -> bytes:
        if isinstance(event, Run):
            self._run = event
            return b""
        return f"id: {event.sequence}\n".encode() + sse(self._wire(self._run, event), event.type)

    def last_frames(self, problem: Problem | None) -> bytes:
        if problem:
            return sse(error_body(problem), "error")
        name = "workflow" if self._run.kind == "workflow" else "run"
        return sse({f"{name}Id": self._run.id, "status": self._run.status}, f"{name}_status")


def event_routes(path: str, kind: Kind, name: str, wire: Wire) -> list[HTTPRouteHandler]:
    """For the run at this path, whose id is the parameter `name`_id."""
    options = {STORAGE: True, "query": ["after"]}

    @get(f"{path}/events", operation_id=f"list_{name}_events", opt=options)
    async def list_events(request: ApiRequest) -> Json:
        """Its events so far."""
        run = await own_run(request, kind, request.path_params[f"{name}_id"])
        runner = request.services.runner
        events = await runner.call(runner.store.events, run.id, _after(request))
        return success(events=[wire(run, event) for event in events])

    streaming = options | {"reply": None, "streams": True}

    @get(f"{path}/events/stream", operation_id=f"stream_{name}_events", opt=streaming)
    async def stream_events(request: ApiRequest) -> ASGIResponse:
        """Its events after `after` or Last-Event-ID, until it ends or waits."""
        run = await own_run(request, kind, request.path_params[f"{name}_id"])
        events = request.services.runner.follow(run, _after(request))
        return Reply(events, _EventWriter(run, wire), stream=True)

    return [list_events, stream_events]
