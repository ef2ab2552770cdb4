"""Shorthand for the schemas of built-in tools."""

from typing import Any

from appliance.chat.conversation import Schema

TEXT: Schema = {"type": "string"}


def text(description: str) -> Schema:
    return {"type": "string", "description": description}


def one_of(*values: str) -> Schema:
    return {"type": "string", "enum": list(values)}


def between(lowest: int, highest: int, kind: str = "number") -> Schema:
    return {"type": kind, "minimum": lowest, "maximum": highest}


def record(required: dict[str, Any], **optional: Any) -> Schema:
    return {"type": "object", "properties": required | optional, "required": list(required)}
