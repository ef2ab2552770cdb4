"""Running one writing tool by itself, and the account that Sogni's SDKs ask for."""

import json
import secrets
from typing import Any

from litestar import get
from litestar.response.base import ASGIResponse
from msgspec import Struct, field

from appliance.api.http.body import read_body
from appliance.api.http.delivery import Outcome
from appliance.api.http.routes import STORAGE, ApiRequest, Json, action
from appliance.api.openai.chat_request import TokenType
from appliance.api.sogni.common import runs_of, success
from appliance.chat.conversation import ToolCall
from appliance.errors import InvalidRequest, invalid
from appliance.runs.workflows.plan import may_be_step
from appliance.tools.dispatch import dispatch


class ToolRequest(Struct):
    tool: str
    arguments: dict[str, Any] = field(default_factory=dict)
    token_type: TokenType = "auto"


@action("/v1/creative-agent/tools/execute", body=ToolRequest, reply=Json)
async def execute_tool(request: ApiRequest) -> ASGIResponse:
    """Run enhance_prompt or a compose tool on the default model, with these arguments."""
    runs_of(request)
    services = request.services
    caller = request.user
    body = await read_body(request, ToolRequest)
    tools = {tool.spec.name: tool for tool in services.tools.built_in if not may_be_step(tool.spec.name)}
    if body.tool not in tools:
        raise invalid("tool", f"Expected one of {', '.join(tools)}. The others run in a workflow.")
    entry = await services.models.for_request(None, caller)
    call = ToolCall(f"call_{secrets.token_hex(12)}", body.tool, json.dumps(body.arguments))

    async def work() -> Json:
        services.usage.require(caller.key, "units", tools[body.tool].units({}))
        media = request.media_state()
        async with services.tool_contexts.for_job(
            caller, entry, media, body.token_type, tokens=True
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
