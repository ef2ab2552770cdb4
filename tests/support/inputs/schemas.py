"""Seeded random JSON schemas, of the kinds that programs send."""

import random

_NAMES = [
    "name",
    "city",
    "count",
    "tags",
    "kind",
    "note",
    "price",
    "done",
    "when",
    "max-size",
    "größe",
    "a b",
]
_PATTERNS = ["^[A-Z]{2}-\\d{3}$", "^(red|green)$", "^[a-z]{1,6}/[a-z]{1,3}$", "^a|b$"]


def _string(pick):
    return pick.choice(
        [
            {"type": "string", "maxLength": pick.randint(1, 20)},
            {"type": "string", "minLength": 2, "maxLength": 9},
            {"type": "string"},
            {"type": "string", "pattern": pick.choice(_PATTERNS), "maxLength": 12},
            {"type": "string", "format": pick.choice(["date", "date-time", "uuid", "ipv4"])},
            {"enum": pick.sample(["on", "off", 'a"b', "é", "<b>", "", "1"], 3)},
        ]
    )


def _scalar(pick):
    low = pick.randint(-50, 50)
    return pick.choice(
        [
            _string(pick),
            _string(pick),
            {"type": "integer", "minimum": low, "maximum": low + pick.randint(0, 500)},
            {"type": "integer", "minimum": 0, "maximum": 100, "multipleOf": 5},
            {"type": "number", "exclusiveMinimum": low, "maximum": low + 1.5},
            {"type": "boolean"},
            {"type": ["string", "null"], "maxLength": 8},
            {"type": ["string", "integer"]},
            {"const": pick.choice([7, "fixed", None, [1]])},
            {"enum": [1, "two", None, False]},
        ]
    )


def _value(pick, depth, definitions):
    kind = (
        pick.choice(["scalar"] * 4 + ["array", "object", "anyOf", "ref", "tuple"]) if depth < 3 else "scalar"
    )
    if kind == "array":
        least = pick.randint(0, 2)
        items = _value(pick, depth + 1, definitions)
        return {"type": "array", "items": items, "minItems": least, "maxItems": least + pick.randint(0, 2)}
    if kind == "tuple":
        return {"type": "array", "prefixItems": [_scalar(pick), _scalar(pick)], "items": False}
    if kind == "anyOf":
        return {
            "anyOf": [_value(pick, depth + 1, definitions), pick.choice([{"type": "null"}, _scalar(pick)])]
        }
    if kind == "ref":
        target = _value(pick, depth + 1, definitions)
        definitions[name := f"Thing{len(definitions)}"] = target
        return {"$ref": f"#/$defs/{name}"}
    return _object(pick, depth, definitions) if kind == "object" else _scalar(pick)


def _object(pick, depth, definitions):
    names = pick.sample(_NAMES, pick.randint(1, 4))
    properties = {name: _value(pick, depth + 1, definitions) for name in names}
    schema = {
        "type": "object",
        "properties": properties,
        "required": pick.sample(names, pick.randint(1, len(names))),
    }
    return schema | ({"additionalProperties": False} if pick.random() < 0.5 else {})


def random_schema(seed):
    definitions = {}
    schema = _object(random.Random(seed), 0, definitions)
    return schema | ({"$defs": definitions} if definitions else {})
