"""Tools, calls and response formats on the wire."""

import re
from typing import Any, Literal

import msgspec
from msgspec import Struct, field

from appliance.api.body import decode_body
from appliance.chat.conversation import Schema, ToolCall, ToolSpec
from appliance.chat.formats.base import NAME_CHARACTER
from appliance.errors import ApplianceError, InvalidRequest


class WireFunction(Struct):
    name: str
    description: str = ""
    parameters: dict[str, Any] = field(default_factory=dict)


class WireTool(Struct):
    function: WireFunction
    type: Literal["function"] = "function"


class FunctionName(Struct):
    name: str


class NamedChoice(Struct):
    function: FunctionName
    type: Literal["function"] = "function"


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

    def as_call(self, place: str) -> ToolCall:
        arguments = self.function.arguments
        text = (
            arguments.strip() or "{}"
            if isinstance(arguments, str)
            else msgspec.json.encode(arguments).decode()
        )
        try:
            decode_body(text.encode(), dict[str, Any])
        except ApplianceError as error:
            param = f"{place}.function.arguments"
            raise InvalidRequest(f"Invalid {param}: Expected a JSON object.", param=param) from error
        return ToolCall(self.id, self.function.name, text.removeprefix("\ufeff"))


class NamedSchema(Struct):
    schema: dict[str, Any] | None = None


class ResponseFormat(Struct):
    type: Literal["text", "json_object", "json_schema"] = "text"
    json_schema: NamedSchema = field(default_factory=NamedSchema)

    def schema(self) -> Schema | None:
        if self.type != "json_schema":
            return {"type": "object"} if self.type == "json_object" else None
        if self.json_schema.schema is None:
            param = "response_format.json_schema.schema"
            raise InvalidRequest(f"Invalid {param}: This field is required.", param=param)
        return self.json_schema.schema


def tool_specs(tools: list[WireTool]) -> tuple[ToolSpec, ...]:
    specs: dict[str, ToolSpec] = {}
    for index, tool in enumerate(tools):
        function, place = tool.function, f"tools[{index}].function"
        if not re.fullmatch(NAME_CHARACTER + "{1,128}", function.name) or function.name in specs:
            problem = "Expected a unique name of up to 128 letters, digits and the characters _ . : -"
            raise InvalidRequest(f"Invalid {place}.name: {problem}", param=f"{place}.name")
        if function.parameters.get("type", "object") != "object":
            problem = f"The arguments of {function.name} must have the type object."
            raise InvalidRequest(f"Invalid {place}.parameters: {problem}", param=f"{place}.parameters")
        specs[function.name] = ToolSpec(function.name, function.description, function.parameters)
    return tuple(specs.values())
