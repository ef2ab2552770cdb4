"""A JSON schema as llguidance is given it."""

import json
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from appliance.chat.conversation import Schema
from appliance.chat.grammar.keywords import constraints, definition_name, listed_values, resolve, walk

_COMBINERS = {"anyOf", "oneOf", "allOf", "$ref"}
# Free whitespace lets a weak model write nothing else for ever.
_COMPACT = {"whitespace_flexible": False, "item_separator": ", ", "key_separator": ": "}
_MAX_MEMBERS = 64  # a grammar tracks them as the bits of a word


class Document:
    """A whole schema in normal form, any part of which can be compiled by itself."""

    promised: Schema | None = None  # what a finished value is checked against
    exact = True  # whether the grammar alone should keep that promise

    def __init__(self, schema: Schema) -> None:
        self.root: Schema = json.loads(json.dumps(schema))
        nodes = list(walk(self.root))
        closable = not any(map(_combines_objects, nodes))
        for node in nodes:
            node.pop("description", None)
            if closable and listed_properties(node):
                node.setdefault("additionalProperties", False)  # or a weak model invents keys without end

    def definitions(self, part: Schema) -> Schema:
        """Those that this part leads to."""
        found: Schema = {}
        waiting = [part]
        while waiting:
            for node in walk(waiting.pop()):
                if "$ref" in node and (name := definition_name(node)) not in found:
                    found[name] = self.root["$defs"][name]
                    waiting += [found[name]] if isinstance(found[name], dict) else []
        return found

    def reachable(self, part: Schema) -> list[Schema]:
        return list(walk(self.standalone(part)))

    def standalone(self, part: Schema) -> Schema:
        part = {keyword: value for keyword, value in part.items() if keyword != "$defs"}
        return part | {"$defs": self.definitions(part), "x-guidance": _COMPACT}

    def resolve(self, part: Any) -> Schema:
        return resolve(self.root, part)


def alternatives(document: Document, schema: Any, depth: int = 0) -> list[Schema]:
    """The schema as a list of options, each of one type where it can be told."""
    schema = document.resolve(schema)
    if constraints(schema) == {"anyOf"} and depth < 4:
        return [option for part in schema["anyOf"] for option in alternatives(document, part, depth + 1)]
    if isinstance(schema.get("type"), list) and not schema.keys() & {"enum", "const"}:
        return [{"type": kind} if kind == "null" else schema | {"type": kind} for kind in schema["type"]]
    return [schema]


def _combines_objects(node: Schema) -> bool:
    """Then closing one part would forbid the properties of another."""
    combines = (
        "oneOf" in node
        or len(node.get("allOf", ())) > 1
        or (node.keys() & _COMBINERS and len(constraints(node) - {"type"}) > 1)
    )
    return bool(combines) and node.get("type") != "string"


def is_plain_array(schema: Schema) -> bool:
    return (
        schema.get("type") == "array"
        and constraints(schema) <= {"type", "items", "minItems", "maxItems"}
        and schema.get("items") is not False
    )


def unique_choices(root: Schema, schema: Schema) -> list[Any] | None:
    """For an array that takes each of a few values at most once, those values."""
    others = constraints(schema) - {"type", "items", "minItems", "maxItems"}
    if others != {"uniqueItems"} or schema.get("type") != "array":
        return None
    values = listed_values(root, schema.get("items", {}))
    return values if values and len(values) <= _MAX_MEMBERS else None


def listed_properties(schema: Schema) -> dict[str, Any] | None:
    """An object's properties, if writing some of them, the required ones included, always satisfies it."""
    properties, required = schema.get("properties", {}), schema.get("required", [])
    if (
        constraints(schema) - {"type", "properties", "required", "additionalProperties"}
        or schema.get("type", "object") != "object"
        or not all(name in properties for name in required)
        or (not properties and schema.get("additionalProperties", True) is not False)
    ):
        return None
    return {name: value for name, value in properties.items() if value is not False}


@dataclass(frozen=True)
class Members:
    """An object that is valid with any of its properties, once one of the `required` lists is among them."""

    properties: dict[str, Any]
    required: list[list[str]]

    @property
    def optional(self) -> set[str]:
        return self.properties.keys() - {name for names in self.required for name in names}

    def suffice(self, names: Collection[str]) -> bool:
        return any(all(name in names for name in wanted) for wanted in self.required)


def members_of(schema: Schema) -> Members | None:
    """None for a schema that says more than that."""
    shared = {keyword: value for keyword, value in schema.items() if keyword != "anyOf"}
    properties, required = listed_properties(shared), []
    if properties is None or len(properties) > _MAX_MEMBERS:
        return None
    for option in schema.get("anyOf", [{}]):
        if not isinstance(option, dict) or constraints(option) - {"required"}:
            return None
        required.append([*shared.get("required", []), *option.get("required", [])])
    listed = required and all(name in properties for names in required for name in names)
    return Members(properties, required) if listed else None


def closed_members(schema: Schema) -> Members | None:
    """The same, for an object that can hold nothing else."""
    is_closed = schema.get("type") == "object" and schema.get("additionalProperties") is False
    return members_of(schema) if is_closed else None


def arguments_schema(parameters: Schema) -> Schema:
    """A tool that lists no parameters takes none."""
    schema = parameters | {"type": "object"}
    if constraints(schema) <= {"type", "properties", "required"} and not (
        schema.get("properties") or schema.get("required")
    ):
        schema["additionalProperties"] = False
    return schema
