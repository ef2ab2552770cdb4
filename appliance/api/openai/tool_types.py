"""Tools, calls and response formats on the wire."""

from collections.abc import Container
from dataclasses import replace
from typing import Annotated, Any, Literal

from msgspec import UNSET, Meta, Struct, UnsetType, field

from appliance.api.shared.translation import (
    MAX_TOOLS,
    checked_tools,
    custom_input,
    custom_tool,
    earlier_call,
)
from appliance.chat.conversation import Schema, ToolCall, ToolOptions, ToolSpec
from appliance.errors import invalid


class WireFunction(Struct):
    name: str
    description: str = ""
    parameters: dict[str, Any] = field(default_factory=dict)
    strict: bool = False


class CustomGrammar(Struct):
    definition: str = ""


class CustomInputFormat(Struct):
    grammar: CustomGrammar = field(default_factory=CustomGrammar)


class WireCustomTool(Struct):
    name: str
    description: str = ""
    format: CustomInputFormat = field(default_factory=CustomInputFormat)


class WireTool(Struct):
    function: WireFunction | None = None
    type: Literal["function", "custom", ""] = "function"  # Go writes what is absent as ""
    custom: WireCustomTool | None = None

    def spec(self, place: str) -> ToolSpec:
        if self.type == "custom" and (custom := self.custom):
            return custom_tool(custom.name, custom.description, custom.format.grammar.definition)
        if self.type == "custom" or not (function := self.function):
            raise invalid(f"{place}.{self.type or 'function'}", "This field is required.")
        return ToolSpec(function.name, function.description, function.parameters, function.strict)


class FunctionName(Struct):
    name: str


class ChosenTool(Struct):
    function: FunctionName | None = None
    custom: FunctionName | None = None
    name: str = ""  # where Responses has it

    @property
    def chosen(self) -> str:
        return named.name if (named := self.function or self.custom) else self.name


class AllowedTools(Struct):
    tools: Annotated[list[ChosenTool], Meta(min_length=1, max_length=MAX_TOOLS)]
    mode: Literal["auto", "required"] = "auto"


class NamedChoice(ChosenTool):
    type: Literal["function", "custom", "allowed_tools"] = "function"
    allowed_tools: AllowedTools | None = None

    def applied(self, tools: ToolOptions) -> ToolOptions:
        if self.type != "allowed_tools" and self.chosen:
            return replace(tools, choice="required", forced=self.chosen)
        if self.type != "allowed_tools" or not self.allowed_tools:
            raise invalid(f"tool_choice.{self.type}", "This field is required.")
        allowed = {tool.chosen for tool in self.allowed_tools.tools}
        if unknown := allowed - {tool.name for tool in tools.specs}:
            raise invalid("tool_choice", f"It allows {min(unknown)!r:.140}, which is not among the tools.")
        specs = tuple(tool for tool in tools.specs if tool.name in allowed)
        return replace(tools, choice=self.allowed_tools.mode, specs=specs)


class CalledFunction(Struct):
    name: str
    arguments: str | dict[str, Any] = "{}"


class CalledCustomTool(Struct):
    name: str
    input: str = ""


class WireCall(Struct, kw_only=True):
    id: str = ""
    type: Literal["function", "custom"] = "function"
    function: CalledFunction | UnsetType = UNSET
    custom: CalledCustomTool | UnsetType = UNSET

    def __post_init__(self) -> None:
        if getattr(self, self.type) is UNSET:
            raise ValueError(f"Object missing required field `{self.type}`")

    @classmethod
    def of(cls, call: ToolCall, custom_tools: Container[str] = ()) -> "WireCall":
        if call.name in custom_tools:
            return cls(id=call.id, type="custom", custom=CalledCustomTool(call.name, custom_input(call)))
        return cls(id=call.id, function=CalledFunction(call.name, call.arguments))

    def as_call(self) -> ToolCall:
        if self.type == "custom" and self.custom:
            return earlier_call(self.id, self.custom.name, {"input": self.custom.input})
        assert self.function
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
            raise invalid("response_format.json_schema.schema", "This field is required.")
        return schema


def tool_specs(tools: list[WireTool]) -> tuple[ToolSpec, ...]:
    return checked_tools((tool.spec(f"tools[{index}]") for index, tool in enumerate(tools)), ".function")


def custom_names(tools: list[WireTool]) -> set[str]:
    """Of two tools with one name, the last counts."""
    kinds = {tool.spec("tools").name: tool.type for tool in tools}
    return {name for name, kind in kinds.items() if kind == "custom"}
