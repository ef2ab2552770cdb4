"""Tools and histories that real clients send, and that a template's author did not think of."""

import json

from appliance.chat.conversation import Message, ToolCall, ToolSpec

_STRING = {"type": "string"}
_PROPERTIES = {
    "enum with a number for its default": {"type": "integer", "enum": [1, 2], "default": 1},
    "enum with null for its default": {"type": ["string", "null"], "enum": ["a", None], "default": None},
    "nullable type": {"type": ["string", "null"]},
    "null": {"type": "null"},
    "optional": {"anyOf": [_STRING, {"type": "null"}], "default": None},
    "one of": {"oneOf": [_STRING, {"type": "object", "properties": {"a": _STRING}}], "default": {"a": "b"}},
    "all of": {"allOf": [{"$ref": "#/$defs/Node"}]},
    "recursive reference": {"$ref": "#/$defs/Node"},
    "constant": {"const": 3},
    "enum with no type": {"enum": [1, "a", True, None]},
    "anything": {},
    "true": True,
    "array with no items": {"type": "array"},
    "array of anything": {"type": "array", "items": True, "default": []},
    "array of nullables": {"type": "array", "items": {"type": ["number", "null"]}},
    "tuple": {"type": "array", "prefixItems": [_STRING], "items": [_STRING, {"type": "integer"}]},
    "open object": {"type": "object", "additionalProperties": True},
    "map": {"type": "object", "additionalProperties": {"type": ["integer", "string"]}},
    "keywords as names": {
        "type": "object",
        "properties": dict.fromkeys(("items", "type", "keys", "description", "properties"), _STRING),
    },
    "null description": {"type": "string", "description": None},
    "boolean default": {"type": "boolean", "default": False, "description": "On <b>or</b> off."},
}
_NODE = {"type": "object", "properties": {"next": {"$ref": "#/$defs/Node"}}}

TOOLS = {
    name: ToolSpec("awkward_tool", "", {"properties": {"odd_value": schema}, "$defs": {"Node": _NODE}})
    for name, schema in _PROPERTIES.items()
} | {
    "no parameters": ToolSpec("awkward_tool", "", {}),
    "choice at the root": ToolSpec(
        "awkward_tool",
        "Acts.",
        {"properties": {"odd_value": _STRING}, "anyOf": [{"required": ["odd_value"]}]},
    ),
}

PLAIN_TOOL = ToolSpec(
    "act", "Acts.", {"properties": {"key": {"type": "string", "description": "A key."}}, "required": ["key"]}
)
_ARGUMENTS = {"key": "a", "none": None, "number": 1.5, "flag": True, "list": [1, {"items": None}], "map": {}}


def history(letters):
    """A message for each letter, whose text says where it is.

    s, u and a are the roles. c calls a tool, p calls two, and r is the next result. k thinks and answers,
    w thinks, writes and calls, and t only thinks. e and n are an assistant's and a user's empty messages.
    """
    messages, unanswered = [], []
    for index, letter in enumerate(letters):
        text = f"text-{index}-" if letter in "suarkw" else ""
        if letter == "r":
            messages.append(Message("tool", text, tool_call_id=unanswered.pop(0) if unanswered else "lost"))
            continue
        count = {"c": 1, "w": 1, "p": 2}.get(letter, 0)
        arguments = [json.dumps(_ARGUMENTS), "{}"][:count]
        calls = tuple(ToolCall(f"call_{index}_{i}", "act", given) for i, given in enumerate(arguments))
        unanswered = [call.id for call in calls]
        role = {"s": "system", "u": "user", "n": "user"}.get(letter, "assistant")
        messages.append(Message(role, text, f"thought-{index}-" if letter in "kwt" else "", calls=calls))
    return messages


HISTORIES = [
    *("u", "s", "n", "su", "ssu", "au", "sau", "uu", "uau", "uku", "uaau", "uasu", "us", "ua", "a"),
    *("ueu", "utu", "ue", "e", "uanau"),
    *("ucr", "uwr", "uprr", "ucrcr", "ucrau", "ucru", "ucrs", "ucruau", "ucreu", "uprru", "ucrucru"),
    *("ucu", "uc", "upru", "ucurau", "uacr", "ucaru", "uccrr", "ucrr", "ur", "uar", "r", "sru", "scr", "cru"),
]
