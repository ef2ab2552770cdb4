"""POST /api/pull"""

import asyncio
import hashlib
from collections.abc import AsyncGenerator
from typing import Any

import msgspec
from litestar.response.base import ASGIResponse

from appliance.api.http.body import read_body
from appliance.api.http.delivery import Reply, Writer
from appliance.api.http.routes import ApiRequest, action
from appliance.api.ollama.errors import error_body
from appliance.errors import ApplianceError, Forbidden, ModelNotFound, invalid
from appliance.models.names.pasted import hub_name
from appliance.service.problems import Problem

Json = dict[str, Any]

REPORT_SECONDS = 0.25


class PullRequest(msgspec.Struct):
    model: str = ""
    name: str = ""
    stream: bool = True


class _ProgressWriter(Writer[Json]):
    media_type = b"application/x-ndjson"

    def keep_alive(self) -> bytes:
        return b" "  # its clients read every line as JSON, which may start with spaces

    def frames(self, event: Json) -> bytes:
        return msgspec.json.encode(event) + b"\n"

    def last_frames(self, problem: Problem | None) -> bytes:
        return self.frames(error_body(problem)) if problem else b""


async def _pull(request: ApiRequest, body: PullRequest) -> AsyncGenerator[Json]:
    services, caller, name = request.services, request.user, body.model or body.name
    catalogue = await services.models.catalogue(rescan=True)
    if caller.is_owner and not catalogue.has_name(name) and (named := hub_name(name)) and named.has_host:
        (name,) = await asyncio.to_thread(lambda: services.downloads.library().add(body.model or body.name))
        catalogue = await services.models.catalogue(force=True)
    if not catalogue.knows(name):
        raise ModelNotFound(
            f"There is no model {name!r:.100}, and this server does not use Ollama's library. Choose "
            "`default` or one that /api/tags lists, or add one on the server with `appliance models pull`.",
            param="model",
        )
    entry = await asyncio.to_thread(catalogue.find, name)
    caller.require_model(entry.id)
    if not entry.installed:
        if not caller.is_owner:
            raise Forbidden(
                f"{entry.id} is not downloaded, and only the owner's key may download. "
                f"Run `appliance models pull {entry.id}` on the server."
            )
        download = await asyncio.to_thread(services.downloads.start, entry)
        digest = hashlib.sha256(entry.id.encode()).hexdigest()  # clients keep a bar for each
        yield {"status": "pulling manifest"}
        while download.running:
            await asyncio.sleep(REPORT_SECONDS)
            if body.stream and (total := download.progress.total):
                sizes = {"total": total, "completed": download.progress.done}
                yield {"status": f"pulling {entry.id}", "digest": f"sha256:{digest}"} | sizes
        if download.error:
            raise ApplianceError(download.error)
        await services.models.catalogue(force=True)
    await asyncio.to_thread(entry.require_usable)
    yield {"status": "success"}


@action("/api/pull", body=PullRequest, reply=Json, streams="application/x-ndjson")
async def ollama_pull(request: ApiRequest) -> ASGIResponse:
    """Succeeds at once for an installed model. The owner may download from the catalogue or hf.co."""
    body = await read_body(request, PullRequest)
    if not (body.model or body.name):
        raise invalid("model", "This field is required.")
    return Reply(_pull(request, body), _ProgressWriter(), stream=body.stream)
