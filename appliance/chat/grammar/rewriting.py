"""Restates what llguidance lacks in its own keywords, or drops it. A normal form is changed in place."""

from copy import deepcopy
from typing import Any

from appliance.chat.conversation import Schema
from appliance.chat.grammar.keywords import allows_type, constraints, listed_values, resolve, walk
from appliance.chat.grammar.patterns import regular
from appliance.chat.grammar.schema import unique_choices

_UNENFORCEABLE = (
    "not", "if", "then", "else", "contains", "minContains", "maxContains", "propertyNames",
    "dependentRequired", "dependentSchemas", "unevaluatedItems", "unevaluatedProperties",
)  # fmt: skip


def rewrite(root: Schema) -> bool:
    """All but a `oneOf` without tags, which llguidance may manage. Returns whether nothing was lost."""
    exact = True
    for node in list(walk(root)):
        if node.get("not") in ({}, True):  # Zod's undefined
            del node["not"]
            node["enum"] = []
        if "oneOf" in node:
            _require_tag(root, node)
        # A grammar can repeat a key, which then counts once.
        exact &= not node.keys() & {*_UNENFORCEABLE, "uniqueItems"} and node.get("minProperties", 0) < 2
        _list_conditional_properties(root, node)
        if "propertyNames" in node:
            _limit_names(root, node)
        if "uniqueItems" in node:
            _limit_unique_items(root, node)
    for node in {id(node): node for node in walk(root)}.values():  # some now stand in several places
        for keyword in _UNENFORCEABLE:
            node.pop(keyword, None)
        exact &= _respell_patterns(node)
    return exact


def allow_overlap(node: Schema) -> None:
    """Makes `oneOf` an `anyOf`, in the same place: the keywords' order decides that of the properties."""
    if "oneOf" in node and "anyOf" in node:
        node["allOf"] = [*node.get("allOf", ()), {"anyOf": node.pop("oneOf")}]
    for keyword in list(node):
        node["anyOf" if keyword == "oneOf" else keyword] = node.pop(keyword)


def _require_tag(root: Schema, node: Schema) -> None:
    """Options that differ in a property's value exclude each other once it is written, default or not."""
    options = [_objects(root, option) for option in node["oneOf"]]
    objects = [each for option in options for each in option]
    if not all(options) or len(options) < 2:
        return
    for tag in objects[0]["properties"]:
        tags = [
            [listed_values(root, each["properties"].get(tag, {})) for each in option] for option in options
        ]
        if all(all(lists) for lists in tags):
            sets = [{value for values in lists for value in values or ()} for lists in tags]
            if len(set().union(*sets)) == sum(map(len, sets)):
                for each in objects:
                    each["required"] = list(dict.fromkeys([*each.get("required", ()), tag]))
                allow_overlap(node)
                return


def _objects(root: Schema, part: Any, depth: int = 0) -> list[Schema]:
    """The object that this is, or those of a union within the union. Empty if it may be anything else."""
    schema = resolve(root, part)
    if (keywords := constraints(schema)) in ({"oneOf"}, {"anyOf"}) and depth < 2:
        options = [_objects(root, option, depth + 1) for option in schema[keywords.pop()]]
        return [each for option in options for each in option] if all(options) else []
    return [schema] if schema.get("type") == "object" and "properties" in schema else []


def _list_conditional_properties(root: Schema, node: Schema) -> None:
    """Otherwise, once the condition is dropped and the object closed, they could not be written."""
    if "properties" not in node or node.keys() & {"additionalProperties", "patternProperties"}:
        return
    branches = [node.get("then", {}), node.get("else", {}), *node.get("dependentSchemas", {}).values()]
    branches += [{"required": names} for names in node.get("dependentRequired", {}).values()]
    found: dict[str, list[Any]] = {}
    for branch in (resolve(root, branch) for branch in branches):
        for name, part in (
            dict.fromkeys(branch.get("required", ()), True) | branch.get("properties", {})
        ).items():
            found.setdefault(name, []).append(part)
    for name, parts in found.items():
        node["properties"].setdefault(name, deepcopy(parts[0] if len(parts) == 1 else {"anyOf": parts}))


def _limit_names(root: Schema, node: Schema) -> None:
    others = node.get("additionalProperties", True)
    if others is False or "patternProperties" in node:
        return
    names = resolve(root, node["propertyNames"])
    if (listed := listed_values(root, names)) is not None:
        known = node.get("properties", {})
        node["properties"] = {name: known.get(name, others) for name in listed if isinstance(name, str)}
    elif "pattern" in names:
        node["patternProperties"] = {names["pattern"]: others}
    else:
        return
    node["additionalProperties"] = False


def _limit_unique_items(root: Schema, node: Schema) -> None:
    """The keyword stays only where a grammar can count the values off."""
    values = unique_choices(root, node | {"type": "array"}) if allows_type(node, "array") else None
    if not values:
        del node["uniqueItems"]
    elif node.get("minItems", 0) > min(len(values), node.get("maxItems", len(values))):
        node["maxItems"] = min(len(values), node.get("maxItems", len(values)))  # for llguidance to refuse
        del node["uniqueItems"]


def _respell_patterns(node: Schema) -> bool:
    exact = True
    if "pattern" in node:
        (node["pattern"], *more), exact = regular(node["pattern"])
        if more:
            node["allOf"] = [*node.get("allOf", ()), *({"pattern": pattern} for pattern in more)]
    if "patternProperties" in node:
        found = [(regular(pattern), part) for pattern, part in node["patternProperties"].items()]
        node["patternProperties"] = {each.patterns[0]: part for each, part in found}
        exact &= all(each.exact and len(each.patterns) == 1 for each, _ in found)
        exact &= len(node["patternProperties"]) == len(found)
    return exact
