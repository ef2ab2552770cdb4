"""The one path from a media route to its job, with or without streamed progress."""

from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing
from dataclasses import replace

from litestar.response.base import ASGIResponse

from appliance.api.http.delivery import Reply, Writer, sse
from appliance.api.http.errors import error_body
from appliance.api.http.routes import ApiRequest, Json
from appliance.media.progress import with_progress
from appliance.models.entry import ModelEntry
from appliance.service.problems import Problem
from appliance.tools.tool_context import ToolContext

Work = Callable[[ToolContext], Awaitable[Json]]


class _JobWriter(Writer[float | Json]):
    def __init__(self, name: str) -> None:
        self._name = name

    def frames(self, event: float | Json) -> bytes:
        if not isinstance(event, dict):
            return sse({"type": f"{self._name}.progress", "progress": event}, f"{self._name}.progress")
        shared = {key: value for key, value in event.items() if key != "data"}
        kind = f"{self._name}.completed"
        return b"".join(sse({"type": kind} | shared | item, kind) for item in event.get("data", [{}]))

    def last_frames(self, problem: Problem | None) -> bytes:
        return (sse(error_body(problem)) if problem else b"") + b"data: [DONE]\n\n"


def job(
    request: ApiRequest, entry: ModelEntry, units: int, work: Work, name: str, *, stream: bool
) -> ASGIResponse:
    """A stream begins with the first progress, so that what is wrong with the input is an ordinary error."""

    async def events() -> AsyncGenerator[float | Json]:
        services = request.services
        async with services.tool_contexts.for_job(request.user, entry, request.media_state()) as context:

            async def run(progress: Callable[[float], None]) -> Json:
                with context.spending(units):
                    return await work(replace(context, progress=progress))

            async with aclosing(with_progress(run)) as updates:
                async for update in updates:
                    yield update

    return Reply(events(), _JobWriter(name), stream=stream)
