"""Tells a model its tools: through its template where that can list them, else in a message of ours."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from appliance.chat.conversation import Schema, ToolSpec
from appliance.chat.formats.families.hermes import Generic
from appliance.chat.formats.reply_format import ReplyFormat
from appliance.chat.prompting.message_writer import MessageWriter, TaggedText
from appliance.chat.templates.probe import QUESTION, TEXT
from appliance.system.scopes import scoped_cache

_TYPES = ("string", "integer", "number", "boolean", "array", "object")
_REMEMBERED, _MAX_REMEMBERED = 1024, 20_000  # tools, and characters of each


class ToolListing:
    def __init__(self, writer: MessageWriter, reply_format: ReplyFormat) -> None:
        self._writer = writer
        self._example = reply_format.example or Generic.example
        # Agents send the same tools every turn.
        self._remembered = scoped_cache(_REMEMBERED)(self._try)
        tool = ToolSpec("probe", TEXT, {"properties": {"key": _plain_property({})}})
        self._lists = not isinstance(reply_format, Generic) and TEXT in self._render(tool.as_json())

    def _render(self, tool: dict[str, Any]) -> str:
        return self._writer.render(QUESTION, tools=[tool])

    def _try(self, tool: str) -> bool:
        return bool(self._render(json.loads(tool)))

    def _renders(self, tool: dict[str, Any]) -> bool:
        text = json.dumps(tool)
        return self._remembered(text) if len(text) <= _MAX_REMEMBERED else self._try(text)

    def for_template(self, tools: Sequence[ToolSpec]) -> list[dict[str, Any]]:
        """Empty if the template cannot list them all. The grammar follows the real schemas regardless."""
        listed = []
        for tool in tools if self._lists else ():
            forms = (form(tool).as_json() for form in (lambda same: same, _plain))
            if not (taken := next(filter(self._renders, forms), None)):
                return []
            listed.append(taken)
        return listed

    def instructions(self, tools: Sequence[ToolSpec]) -> str:
        listing = "\n".join(json.dumps(tool.as_json()["function"], ensure_ascii=False) for tool in tools)
        how = (
            "\n\nTo use one, write the following, with its name for NAME and a JSON object for ARGUMENTS. "
            "Its result will follow. Otherwise, just answer.\n"
        )
        return TaggedText(("You can use these tools:\n", listing), (how + self._example, ""))


def _plain(tool: ToolSpec) -> ToolSpec:
    """With parameters that any template can describe."""
    properties, required = tool.parameters.get("properties"), tool.parameters.get("required")
    parameters = {
        "properties": {
            name: _plain_property(schema if isinstance(schema, dict) else {})
            for name, schema in (properties.items() if isinstance(properties, dict) else ())
        },
        "required": required if isinstance(required, list) else [],
    }
    return replace(tool, parameters=parameters)


def _plain_property(schema: Schema) -> Schema:
    """One type and a description, which says whatever else the schema did."""
    given = schema.get("type")
    kind = next((k for k in (given if isinstance(given, list) else [given]) if k in _TYPES), "string")
    rest = {keyword: value for keyword, value in schema.items() if keyword != "description"}
    note = "" if rest == {"type": kind} else f"Schema: {json.dumps(rest, ensure_ascii=False)}"
    return {"type": kind, "description": f"{schema.get('description') or ''} {note}".strip()}
