"""Shorthand for the schemas of built-in tools."""

from typing import Any

from appliance.chat.conversation import Schema

TEXT: Schema = {"type": "string"}
FLAG: Schema = {"type": "boolean"}
NUMBER: Schema = {"type": "number"}
MEDIUM: Schema = {"type": "string", "enum": ["image", "video", "audio"]}


def many(item: Schema, most: int = 16, least: int = 1) -> Schema:
    return {"type": "array", "items": item, "minItems": least, "maxItems": most}


def text(description: str) -> Schema:
    return {"type": "string", "description": description}


def one_of(*values: str) -> Schema:
    return {"type": "string", "enum": list(values)}


def between(lowest: float, highest: float, kind: str = "number") -> Schema:
    return {"type": kind, "minimum": lowest, "maximum": highest}


def record(required: dict[str, Any], **optional: Any) -> Schema:
    return {"type": "object", "properties": required | optional, "required": list(required)}
