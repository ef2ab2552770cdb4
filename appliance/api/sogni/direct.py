"""Running one writing tool by itself, and the account that Sogni's SDKs ask for."""

import json
import secrets
from typing import Any

from litestar import get, post
from litestar.response.base import ASGIResponse
from msgspec import Struct, field

from appliance.api.body import read_body
from appliance.api.delivery import Outcome
from appliance.api.gate import STORAGE, ApiRequest
from appliance.api.openai.chat_request import TokenType
from appliance.api.orders import media_state, metered, tool_context
from appliance.api.services import services_of
from appliance.api.sogni.common import host_of, success
from appliance.api.translation import invalid
from appliance.chat.conversation import ToolCall
from appliance.errors import InvalidRequest
from appliance.runs.plan import may_be_step
from appliance.runs.store import Json
from appliance.tools.dispatch import dispatch


class ToolRequest(Struct):
    tool: str
    arguments: dict[str, Any] = field(default_factory=dict)
    token_type: TokenType = "auto"


@post("/v1/creative-agent/tools/execute", status_code=200, opt={"body": ToolRequest, "reply": Json})
async def execute_tool(request: ApiRequest) -> ASGIResponse:
    """Run enhance_prompt or a compose tool on the default model, with these arguments."""
    host_of(request)
    services = services_of(request.scope)
    caller = request.user
    body = await read_body(request, ToolRequest)
    tools = {tool.spec.name: tool for tool in services.tools.built_in if not may_be_step(tool.spec.name)}
    if body.tool not in tools:
        raise invalid("tool", f"Expected one of {', '.join(tools)}. The others run in a workflow.")
    entry = await services.models.for_request(None, caller)
    call = ToolCall(f"call_{secrets.token_hex(12)}", body.tool, json.dumps(body.arguments))

    async def work() -> Json:
        services.usage.require(caller.key, "units", tools[body.tool].units({}))
        with metered(services, caller, entry.id, body.token_type) as tracked:
            async with tool_context(
                services, caller, entry, tracked.ticket, media_state(request), body.token_type
            ) as context:
                result = (await dispatch(tools[body.tool], call, context)).record
        if result.get("error_type") == "PARAMETER_INVALID":
            raise InvalidRequest(result["message"], details=result)
        return success(toolCallId=call.id, tool=body.tool, result=result, message=result["message"])

    return Outcome(work)


@get("/v1/account/me", opt={STORAGE: True})
async def get_account(request: ApiRequest) -> Json:
    """The key's name. There is no wallet, so its id stands in for one."""
    return success(username=request.user.key.name, currentEmail=None, walletAddress=request.user.account)


ROUTES = [execute_tool, get_account]
