"""Restates a schema of any draft in one form, which is all that the rest of this package reads.

That is draft 2020-12, with only well-formed constraints and descriptions. Every reference leads to an entry
of the root's `$defs`.
"""

import re
from typing import Any, NamedTuple

from appliance.chat.conversation import Schema
from appliance.chat.grammar.keywords import (
    BOUNDS,
    CONSTRAINTS,
    COUNTS,
    DEFINED,
    FORMATS,
    LISTS,
    MAPS,
    SINGLES,
    TYPES,
    allows_type,
)
from appliance.chat.grammar.patterns import pattern_problem
from appliance.chat.grammar.references import References

_ONLY_FOR = {
    ("string",): "Length|^pattern$",
    ("integer", "number"): "imum|multipleOf",
    ("array",): "(?i)items|contains",
    ("object",): "(?i)propert|required|dependent",
}


class Flaw(NamedTuple):
    path: list[str]
    cause: str


class NormalForm:
    """What is malformed, or refers to nothing, is left out of `schema` and listed in `flaws`."""

    def __init__(self, schema: Schema) -> None:
        self.flaws: list[Flaw] = []
        self._references = References(schema)
        self._names: dict[int, str] = {}
        self._targets: dict[str, Schema | bool] = {}
        self._waiting: list[str] = []
        self.schema = self._restate(schema, [])
        while self._waiting:
            name = self._waiting.pop()
            definition = self._part(self._targets[name], ["$defs", name])
            self.schema.setdefault("$defs", {})[name] = definition

    def _part(self, node: Any, path: list[str]) -> Schema | bool:
        if isinstance(node, dict):
            return self._restate(node, path)
        if not isinstance(node, bool):
            self.flaws.append(Flaw(path, "A schema must be an object or a boolean."))
        return node is not False

    def _restate(self, node: Schema, path: list[str]) -> Schema:
        result: Schema = {}
        for keyword, value in _modern(node).items():
            if keyword == "description" and isinstance(value, str):
                result[keyword] = value
            elif keyword not in CONSTRAINTS or _says_nothing(keyword, value):
                continue
            elif problem := _problem(keyword, value):
                if _applies(keyword, node):
                    self.flaws.append(Flaw(path, problem))
            elif keyword == "$ref":
                result |= self._reference(node, value, path)
            elif keyword in MAPS:
                result[keyword] = {
                    key: self._part(part, [*path, keyword, key]) for key, part in value.items()
                }
            elif keyword in LISTS:
                result[keyword] = [
                    self._part(part, [*path, f"{keyword}[{index}]"]) for index, part in enumerate(value)
                ]
            elif keyword in SINGLES:
                result[keyword] = self._part(value, [*path, keyword])
            else:
                result[keyword] = int(value) if keyword in COUNTS else value
        return result

    def _reference(self, holder: Schema, reference: str, path: list[str]) -> Schema:
        if (target := self._references.target(holder, reference)) is None:
            self.flaws.append(Flaw(path, f"{reference:.200} is not in this schema, and nothing is fetched."))
            return {}
        if id(target) not in self._names:
            name = re.sub(r"[^A-Za-z0-9_.-]", "", reference.rpartition("/")[2]) or "root"
            while name in self._targets:
                name += str(len(self._targets))
            self._names[id(target)], self._targets[name] = name, target
            self._waiting.append(name)
        return {"$ref": DEFINED + self._names[id(target)]}


def _modern(written: Schema) -> Schema:
    """With the keywords of older drafts in today's words."""
    node = dict(written)
    if isinstance(kind := node.get("type"), str) and kind.lower() in TYPES:  # Gemini's are in capitals
        node["type"] = kind.lower()
    for keyword in ("$recursiveRef", "$dynamicRef"):
        if keyword in node:
            node.setdefault("$ref", node[keyword])
    if isinstance(node.get("items"), list):
        node["prefixItems"], node["items"] = node["items"], node.get("additionalItems")
    for bound, exclusive in (("minimum", "exclusiveMinimum"), ("maximum", "exclusiveMaximum")):
        if isinstance(node.get(exclusive), bool):
            node[exclusive] = node.get(bound) if node[exclusive] else None
    for name, needed in node["dependencies"].items() if isinstance(node.get("dependencies"), dict) else ():
        keyword = "dependentRequired" if isinstance(needed, list | str) else "dependentSchemas"
        if isinstance(others := node.get(keyword, {}), dict):
            node[keyword] = others | {name: [needed] if isinstance(needed, str) else needed}
    if isinstance(node.get("required"), bool):  # draft 3 says it of the property itself
        del node["required"]
    for name, part in node["properties"].items() if isinstance(node.get("properties"), dict) else ():
        if isinstance(part, dict) and part.get("required") is True and _are_names(node.get("required", [])):
            node["required"] = [*node.get("required", []), name]
    return node


def _says_nothing(keyword: str, value: Any) -> bool:
    """Go writes what is absent as null or ""."""
    return (
        (value is None and keyword != "const")
        or (keyword == "type" and value in ("", "any"))
        or (keyword == "format" and value not in FORMATS)
        or (keyword == "uniqueItems" and value is False)
        or (keyword == "propertyNames" and value == {"type": "string"})
    )


def _applies(keyword: str, node: Schema) -> bool:
    return all(allows_type(node, *kinds) for kinds, words in _ONLY_FOR.items() if re.search(words, keyword))


def _are_names(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(name, str) for name in value)


def _problem(keyword: str, value: Any) -> str:
    is_number = type(value) in (int, float)
    if keyword == "type":
        fits = all(kind in TYPES for kind in (value if isinstance(value, list) else [value]))
    elif keyword in COUNTS:
        fits = is_number and value >= 0 and value % 1 == 0
    elif keyword in BOUNDS or keyword == "multipleOf":
        fits = is_number and (keyword in BOUNDS or value != 0)
    elif keyword == "required":
        fits = _are_names(value)
    elif keyword == "dependentRequired":
        fits = isinstance(value, dict) and all(map(_are_names, value.values()))
    else:
        shapes = {"$ref": str, "pattern": str, "uniqueItems": bool, "enum": list}
        fits = isinstance(
            value, dict if keyword in MAPS else list if keyword in LISTS else shapes.get(keyword, object)
        )
    if not fits:
        return f"{keyword} cannot be {value!r:.80}."
    patterns = [value] if keyword == "pattern" else value if keyword == "patternProperties" else ()
    return next(filter(None, map(pattern_problem, patterns)), "")
