"""The kinds of tool that a response may offer. To a model, each is a function with a flat name."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from msgspec import UNSET, Struct, UnsetType

from appliance.api.shared.translation import Domains, custom_input, custom_tool
from appliance.chat.conversation import ToolCall, ToolSpec


class CustomFormat(Struct, omit_defaults=True):
    type: str
    syntax: str = ""
    definition: str = ""


class Filters(Struct, omit_defaults=True):
    allowed_domains: Domains | None = None
    blocked_domains: Domains | None = None


class OfferedTool(Struct, kw_only=True):
    """A function, a custom tool, a namespace of those, the owner's tools, or one of OpenAI's."""

    type: str = "function"
    name: str = ""
    description: str | None = None
    parameters: dict[str, Any] | None = None
    strict: bool | None = None
    format: CustomFormat | UnsetType = UNSET
    tools: "list[OfferedTool] | UnsetType" = UNSET
    server_label: str | UnsetType = UNSET
    server_url: str | UnsetType = UNSET
    connector_id: str | UnsetType = UNSET
    allowed_tools: Any = UNSET
    require_approval: Any = UNSET
    filters: Filters | UnsetType | None = UNSET
    external_web_access: bool | UnsetType | None = UNSET


def flat_name(namespace: str, name: str) -> str:
    return f"{namespace.rstrip('_')}__{name}" if namespace else name


class CallableTool(NamedTuple):
    namespace: str
    tool: OfferedTool
    preface: str = ""  # what the namespace says of itself, if this is its first tool

    def spec(self) -> ToolSpec:
        tool, name = self.tool, flat_name(self.namespace, self.tool.name)
        description = "\n\n".join(filter(None, [self.preface, tool.description]))
        if tool.type == "function":
            return ToolSpec(name, description, tool.parameters or {}, bool(tool.strict))
        return custom_tool(name, description, tool.format.definition if tool.format else "")

    def item(self, call: ToolCall) -> dict[str, Any]:
        """A call to it, as its client knows it."""
        item = {"call_id": call.id, "name": self.tool.name}
        item |= {"namespace": self.namespace} if self.namespace else {}
        if self.tool.type == "custom":
            return item | {"type": "custom_tool_call", "input": custom_input(call)}
        return item | {"type": "function_call", "arguments": call.arguments}


def callable_tools(tools: list[OfferedTool], namespace: str = "") -> Iterator[CallableTool]:
    for tool in tools:
        if tool.type == "namespace":
            preface = tool.description and f"All {flat_name(tool.name, '*')} tools: {tool.description}"
            for index, inner in enumerate(callable_tools(tool.tools or [], tool.name)):
                yield inner._replace(preface=preface) if preface and not index else inner
        elif tool.type in ("function", "custom"):
            yield CallableTool(namespace, tool)


def flat_names(offered: list[CallableTool], choice: dict[str, Any]) -> list[str]:
    """Of the tools that an entry of `tool_choice` means. It need not name a tool's namespace."""
    name, namespace = choice.get("name"), choice.get("namespace") or ""
    if choice.get("type") == "namespace":
        found = [each for each in offered if each.namespace == name]
    else:
        found = [each for each in offered if name in (each.tool.name, each.spec().name)]
        found = [each for each in found if each.namespace == namespace] or ([] if namespace else found)
    return [each.spec().name for each in found]
