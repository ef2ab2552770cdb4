"""Managing the owner's tools."""

import asyncio
from typing import Any

from litestar import delete, get, post, put
from litestar.params import FromPath
from litestar.response.base import ASGIResponse
from msgspec import Struct, field

from appliance.access.home_proof import PROOF_HEADER, proves_home
from appliance.api.http.body import read_body
from appliance.api.http.delivery import Outcome
from appliance.api.http.routes import OWNER, ApiRequest, action
from appliance.service.tool_admin import Added, NewServer, Overview

_SOURCES = "/admin/tools/sources"
_ONE = _SOURCES + "/{source:str}"


class Grants(Struct):
    keys: list[str]


class Asking(Struct):
    tool: str
    asks: bool


class WebSwitch(Struct):
    enabled: bool
    search: str = ""  # "duckduckgo", or the address of a SearXNG


class Trial(Struct):
    tool: str
    arguments: dict[str, Any] = field(default_factory=dict)
    approve: bool = False


@get("/admin/tools", opt={OWNER: True, "query": ["wait"], "reply": Overview})
async def list_tools(request: ApiRequest) -> ASGIResponse:
    """Each source, with its state and tools. `wait` names those that must have started first, or is `*`."""
    awaited = request.query_params.get("wait", "").split(",")
    return Outcome(lambda: request.services.tool_admin.overview(lambda name: bool({name, "*"} & {*awaited})))


@post(_SOURCES, opt={OWNER: True, "body": NewServer})
async def add_tool_servers(request: ApiRequest) -> Added:
    """Add MCP servers to tools.toml, and start them. A command is taken only from the server's own PC."""
    services, body = request.services, await read_body(request, NewServer)
    is_local = await asyncio.to_thread(
        proves_home, services.launch.home, request.headers.get(PROOF_HEADER, "")
    )
    return await services.tool_admin.add(body, may_run_programs=is_local)


@delete(_ONE, opt={OWNER: True})
async def remove_tool_source(request: ApiRequest, source: FromPath[str]) -> None:
    """Stop it, and take it out of tools.toml, with its grants and standing rules."""
    await request.services.tool_admin.remove(source)


@post(f"{_ONE}/restart", status_code=204, opt={OWNER: True})
async def restart_tool_source(request: ApiRequest, source: FromPath[str]) -> None:
    """Connect to an MCP server again."""
    await request.services.tool_admin.restart(source)


@put(f"{_ONE}/keys", status_code=204, opt={OWNER: True, "body": Grants})
async def grant_tool_source(request: ApiRequest, source: FromPath[str]) -> None:
    """Name all the keys that may use it, besides the owner's."""
    await request.services.tool_admin.grant(source, (await read_body(request, Grants)).keys)


@put("/admin/tools/approval", status_code=204, opt={OWNER: True, "body": Asking})
async def set_tool_approval(request: ApiRequest) -> None:
    """Say whether each call of a tool needs a person's yes."""
    body = await read_body(request, Asking)
    await request.services.tool_admin.set_asks(body.tool, body.asks)


@put("/admin/tools/web", status_code=204, opt={OWNER: True, "body": WebSwitch})
async def switch_web_tools(request: ApiRequest) -> None:
    """Turn searching the web and reading links on or off."""
    body = await read_body(request, WebSwitch)
    await request.services.tool_admin.switch_web(body.enabled, body.search)


@action("/admin/tools/try", **{OWNER: True}, body=Trial, reply=dict[str, Any])
async def try_tool(request: ApiRequest) -> ASGIResponse:
    """Run one call, with no model. One that needs a yes needs `approve`."""
    body, admin = await read_body(request, Trial), request.services.tool_admin
    return Outcome(
        lambda: admin.try_tool(request.user, request.media_state(), body.tool, body.arguments, body.approve)
    )
