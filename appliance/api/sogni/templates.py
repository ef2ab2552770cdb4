"""/v1/creative-agent/workflows/templates"""

import asyncio

from litestar import delete, get, patch, post
from litestar.params import FromPath
from msgspec import Struct

from appliance.api.http.body import read_body
from appliance.api.http.routes import STORAGE, ApiRequest, Json
from appliance.api.sogni.common import paging, success
from appliance.errors import invalid
from appliance.runs.templates.definition import Template
from appliance.runs.workflows.state import ROUTE

_ALL = f"{ROUTE}/templates"
_ONE = _ALL + "/{template_id:str}"


class ForkRequest(Struct):
    new_name: str | None = None


@post(_ALL, opt={"body": Template})
async def create_template(request: ApiRequest) -> Json:
    """Save a template."""
    store, caller, body = request.services.templates, request.user, await read_body(request, Json)
    return success(template=await asyncio.to_thread(store.create, caller.account, caller.key.name, body))


@get(_ALL, opt={STORAGE: True, "query": ["visibility", "limit", "offset"]})
async def list_templates(request: ApiRequest) -> Json:
    """This key's templates (own), everyone's public ones (public), or both (all)."""
    limit, offset = paging(request)
    visibility = request.query_params.get("visibility") or "all"
    if visibility not in ("own", "public", "all"):
        raise invalid("visibility", "Expected own, public or all.")
    store = request.services.templates
    found = await asyncio.to_thread(store.page, request.user.account, visibility, limit + 1, offset)
    return success(templates=found[:limit], next=offset + limit if len(found) > limit else None)


@get(_ONE, opt={STORAGE: True})
async def get_template(request: ApiRequest, template_id: FromPath[str]) -> Json:
    """One template."""
    store = request.services.templates
    return success(template=await asyncio.to_thread(store.get, request.user.account, template_id))


@patch(_ONE, opt={"body": Json})
async def update_template(request: ApiRequest, template_id: FromPath[str]) -> Json:
    """Replace the fields that are sent, and raise the version."""
    store, body = request.services.templates, await read_body(request, Json)
    return success(template=await asyncio.to_thread(store.update, request.user.account, template_id, body))


@delete(_ONE, status_code=200)
async def delete_template(request: ApiRequest, template_id: FromPath[str]) -> Json:
    """Delete a template. Workflows that came from it stay."""
    await request.services.eraser.row(request.services.templates.delete, request.user.account, template_id)
    return success(deleted=True)


@post(f"{_ONE}/fork", opt={"body": ForkRequest})
async def fork_template(request: ApiRequest, template_id: FromPath[str]) -> Json:
    """Make a private copy."""
    store, caller, body = request.services.templates, request.user, await read_body(request, ForkRequest)
    fork = await asyncio.to_thread(store.fork, caller.account, caller.key.name, template_id, body.new_name)
    return success(template=fork)
