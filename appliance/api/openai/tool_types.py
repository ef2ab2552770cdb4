"""Tools, calls and response formats on the wire."""

from dataclasses import replace
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, field

from appliance.api.http.translation import MOST_TOOLS, checked_tools, earlier_call
from appliance.chat.conversation import Conversation, Schema, ToolCall, ToolSpec
from appliance.errors import InvalidRequest, invalid


class WireFunction(Struct):
    name: str
    description: str = ""
    parameters: dict[str, Any] = field(default_factory=dict)
    strict: bool = False


class WireTool(Struct):
    function: WireFunction
    type: Literal["function", ""] = "function"  # Go writes what is absent as ""


class FunctionName(Struct):
    name: str


class ChosenTool(Struct):
    function: FunctionName


class AllowedTools(Struct):
    tools: Annotated[list[ChosenTool], Meta(min_length=1, max_length=MOST_TOOLS)]
    mode: Literal["auto", "required"] = "auto"


class NamedChoice(Struct):
    function: FunctionName | None = None
    type: Literal["function", "allowed_tools"] = "function"
    allowed_tools: AllowedTools | None = None

    def applied(self, conversation: Conversation) -> Conversation:
        if self.type == "function" and self.function:
            return replace(conversation, tool_choice="required", forced_tool=self.function.name)
        if self.type == "function" or not self.allowed_tools:
            raise invalid(f"tool_choice.{self.type}", "This field is required.")
        allowed = {tool.function.name for tool in self.allowed_tools.tools}
        if unknown := allowed - {tool.name for tool in conversation.tools}:
            raise invalid("tool_choice", f"It allows {min(unknown)!r:.140}, which is not among the tools.")
        tools = tuple(tool for tool in conversation.tools if tool.name in allowed)
        return replace(conversation, tool_choice=self.allowed_tools.mode, tools=tools)


class CalledFunction(Struct):
    name: str
    arguments: str | dict[str, Any] = "{}"


class WireCall(Struct, kw_only=True):
    id: str = ""
    type: Literal["function"] = "function"
    function: CalledFunction

    @classmethod
    def of(cls, call: ToolCall) -> "WireCall":
        return cls(id=call.id, function=CalledFunction(call.name, call.arguments))

    def as_call(self) -> ToolCall:
        return earlier_call(self.id, self.function.name, self.function.arguments)


class NamedSchema(Struct):
    schema: dict[str, Any] | None = None


class ResponseFormat(Struct):
    type: Literal["text", "json_object", "json_schema"] = "text"
    json_schema: NamedSchema = field(default_factory=NamedSchema)
    beside: Schema | None = field(default=None, name="schema")  # where llama.cpp's clients put it

    def schema(self) -> Schema | None:
        if self.type != "json_schema":
            return (self.beside or {"type": "object"}) if self.type == "json_object" else None
        if (schema := self.beside if self.json_schema.schema is None else self.json_schema.schema) is None:
            param = "response_format.json_schema.schema"
            raise InvalidRequest(f"Invalid {param}: This field is required.", param=param)
        return schema


def tool_specs(tools: list[WireTool]) -> tuple[ToolSpec, ...]:
    functions = (tool.function for tool in tools)
    return checked_tools(
        (ToolSpec(f.name, f.description, f.parameters, f.strict) for f in functions), ".function"
    )
