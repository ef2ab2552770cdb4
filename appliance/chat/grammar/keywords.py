"""JSON Schema's keywords, and the way through a schema in normal form."""

from collections.abc import Iterator
from typing import Any

from appliance.chat.conversation import Schema

MAPS = ("properties", "patternProperties", "dependentSchemas")
LISTS = ("anyOf", "oneOf", "allOf", "prefixItems")
SINGLES = (
    "items", "additionalProperties", "propertyNames", "contains", "not", "if", "then", "else",
    "unevaluatedItems", "unevaluatedProperties",
)  # fmt: skip
COUNTS = (
    "minLength", "maxLength", "minItems", "maxItems", "minContains", "maxContains", "minProperties",
    "maxProperties",
)  # fmt: skip
BOUNDS = ("minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum")
TYPES = ("null", "boolean", "integer", "number", "string", "array", "object")
FORMATS = ("date-time", "time", "date", "duration", "email", "hostname", "ipv4", "ipv6", "uuid", "uri")
CONSTRAINTS = {
    *MAPS, *LISTS, *SINGLES, *COUNTS, *BOUNDS, "$ref", "type", "const", "enum", "required",
    "dependentRequired", "uniqueItems", "pattern", "format", "multipleOf",
}  # fmt: skip
DEFINED = "#/$defs/"


def constraints(schema: Schema) -> set[str]:
    """The keywords that limit a value, as opposed to describing it."""
    return schema.keys() & CONSTRAINTS


def children(schema: Schema) -> Iterator[tuple[str, Schema]]:
    """The schemas directly inside this one, with the path to each."""
    for keyword, value in schema.items():
        if keyword in MAPS or keyword == "$defs":
            found = [(f"{keyword}.{name}", child) for name, child in value.items()]
        elif keyword in LISTS:
            found = [(f"{keyword}[{index}]", child) for index, child in enumerate(value)]
        else:
            found = [(keyword, value)] if keyword in SINGLES else []
        yield from ((path, child) for path, child in found if isinstance(child, dict))


def walk(schema: Schema) -> Iterator[Schema]:
    yield schema
    for _, child in children(schema):
        yield from walk(child)


def definition_name(schema: Schema) -> str:
    return str(schema["$ref"]).removeprefix(DEFINED)


def resolve(root: Schema, part: Any) -> Schema:
    """Follow bare references, to see what kind of value is meant."""
    for _ in range(16):  # references may form a loop
        if not isinstance(part, dict):
            return {} if part else {"enum": []}
        if constraints(part) == {"allOf"} and len(part["allOf"]) == 1:
            part = part["allOf"][0]
        elif constraints(part) == {"$ref"}:
            part = root["$defs"][definition_name(part)]
        else:
            break
    return part if isinstance(part, dict) else {}


def listed_values(root: Schema, part: Any, depth: int = 0) -> list[Any] | None:
    """Every value that the schema allows, if it simply lists them and they are scalars."""
    schema = resolve(root, part)
    keywords = constraints(schema) - {"type"}
    if keywords in ({"enum"}, {"const"}):
        values = schema["enum"] if "enum" in schema else [schema["const"]]
    elif keywords in ({"anyOf"}, {"oneOf"}) and depth < 2:
        lists = [listed_values(root, option, depth + 1) for option in schema[keywords.pop()]]
        if None in lists:
            return None
        values = [value for each in lists for value in each or ()]
    else:
        return None
    if any(isinstance(value, list | dict) for value in values):
        return None
    distinct = {(isinstance(value, bool), value): value for value in values}  # to Python, True is 1
    return [value for value in distinct.values() if _has_type(schema, value)]


def allows_type(schema: Schema, *kinds: str) -> bool:
    stated = schema.get("type") or kinds
    return any(kind in kinds for kind in (stated if isinstance(stated, list | tuple) else [stated]))


def _has_type(schema: Schema, value: Any) -> bool:
    if value is None or isinstance(value, bool | str):
        return allows_type(schema, {bool: "boolean", str: "string"}.get(type(value), "null"))
    return allows_type(schema, "number") or (value % 1 == 0 and allows_type(schema, "integer"))
