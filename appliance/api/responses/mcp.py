"""The owner's tools, as the dialect's MCP tools: a `server_label` names a table of tools.toml."""

from typing import Any, Literal

import msgspec
from msgspec import Struct, field

from appliance.access.callers import Caller
from appliance.api.responses.tools import OfferedTool
from appliance.errors import invalid
from appliance.tools.leave import ToolIdentity
from appliance.tools.tool import ServerTool

REQUEST_PREFIX = "mcpr_"


class _Filter(Struct):
    tool_names: list[str] | None = None
    read_only: bool | None = None

    def matches(self, tool: ToolIdentity) -> bool:
        is_named = self.tool_names is None or short_name(tool.source or "", tool.spec.name) in self.tool_names
        return is_named and self.read_only in (None, not tool.destructive)


class _Asking(Struct):
    always: _Filter | None = None  # `never` is not read: a client cannot waive what the server asks for


class _Server(Struct):
    server_label: str
    allowed_tools: list[str] | _Filter = field(default_factory=_Filter)
    require_approval: Literal["always", "never"] | _Asking = "never"


def short_name(label: str, name: str) -> str:
    return name.removeprefix(f"{label}_")


def full_name(label: str, name: str) -> str:
    return name if name == label else f"{label}_{name}"


def is_ours(tool: OfferedTool) -> bool:
    """One with an address is for OpenAI to reach. This server connects only where its owner says."""
    return tool.type == "mcp" and not (tool.server_url or tool.connector_id)


class McpServers:
    def __init__(self, tools: list[OfferedTool], chosen: list[dict[str, Any]] | None = None) -> None:
        """`chosen` is the list of a `tool_choice` that allows only some tools."""
        self._chosen = chosen
        self.by_label: dict[str, _Server] = {}
        for index, tool in enumerate(tools):
            if is_ours(tool):
                stated = {
                    name: value for name, value in msgspec.to_builtins(tool).items() if value is not None
                }
                try:
                    server = msgspec.convert(stated, _Server)
                except msgspec.ValidationError as error:
                    raise invalid(f"tools[{index}]", f"{error}.") from error
                self.by_label[server.server_label] = server

    def require_granted(self, caller: Caller, sources: list[str]) -> None:
        granted = [source for source in sources if caller.may_run(source) and not caller.by_token]
        if unknown := self.by_label.keys() - set(granted):
            known = ", ".join(granted) or "none"
            raise invalid("tools", f"{min(unknown)!r:.80} is not among this key's server labels: {known}.")

    def offers(self, tool: ServerTool) -> bool:
        if not (server := self.by_label.get(tool.source or "")):
            return False
        label, name = server.server_label, short_name(server.server_label, tool.spec.name)
        if self._chosen is not None and not any(
            each.get("server_label") == label and each.get("name") in (None, name) for each in self._chosen
        ):
            return False
        allowed = server.allowed_tools
        return (_Filter(allowed) if isinstance(allowed, list) else allowed).matches(tool)

    def always_asks(self, tool: ToolIdentity) -> bool:
        server = self.by_label.get(tool.source or "")
        asking = server.require_approval if server else "never"
        if isinstance(asking, str):
            return asking == "always"
        return bool(asking.always and asking.always.matches(tool))

    def _about(self, name: str, arguments: str) -> dict[str, Any]:
        label = max(
            (each for each in self.by_label if f"{name}_".startswith(f"{each}_")), key=len, default=name
        )
        return {"server_label": label, "name": short_name(label, name), "arguments": arguments}

    def request_item(self, request: dict[str, Any]) -> dict[str, Any]:
        item = {"type": "mcp_approval_request", "id": REQUEST_PREFIX + request["tool_call_id"]}
        return item | self._about(request["tool"], request["arguments"])

    def call_item(self, result: dict[str, Any], answered: str | None) -> dict[str, Any]:
        """`answered` is the id of the call that this request has an answer for."""
        ok, call_id = result["ok"], result["tool_call_id"]
        return self._about(result["tool"], msgspec.json.encode(result["params"]).decode()) | {
            "type": "mcp_call",
            "id": f"mcp_{call_id}",
            "status": "completed" if ok else "failed",
            "approval_request_id": REQUEST_PREFIX + call_id if call_id == answered else None,
            "output": result["message"] if ok else None,
            "error": None if ok else {"type": "mcp_tool_execution_error", "content": result["message"]},
        }
