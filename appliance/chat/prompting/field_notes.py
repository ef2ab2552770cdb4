"""Shows a model what the fields of a response format mean, which a grammar cannot tell it."""

import json
from collections.abc import Iterator

from appliance.chat.conversation import Conversation, Schema
from appliance.chat.grammar.keywords import children, definition_name
from appliance.chat.grammar.normal_form import NormalForm

_HEADING = "The answer is JSON. Its fields mean:"
_MAX_FIELDS = 500


def field_notes(conversation: Conversation) -> str:
    """Without those that the messages hold already: many programs put the schema in their prompt."""
    try:
        root = NormalForm(conversation.output.schema or {}).schema
        found = dict.fromkeys(_descriptions(root, root, "", set()))
    except RecursionError:  # compiling it says so
        return ""
    said = [message.text for message in conversation.messages if message.role in ("system", "user")]
    lines = [
        f"- {path}: {text}"
        for path, text in list(found)[:_MAX_FIELDS]
        if not any(form in message for form in {text, json.dumps(text)[1:-1]} for message in said)
    ]
    return "\n".join(["", _HEADING, *lines]) if lines else ""


def _descriptions(root: Schema, node: Schema, path: str, seen: set[str]) -> Iterator[tuple[str, str]]:
    if path and (text := node.get("description", "").strip()):
        yield path.removeprefix("."), text
    if "$ref" in node and (name := definition_name(node)) not in seen:
        seen.add(name)
        if isinstance(definition := root["$defs"][name], dict):
            yield from _descriptions(root, definition, path, seen)
    for step, child in children(node):
        keyword, _, name = step.partition(".")
        inner = {"properties": f".{name}", "items": "[]", "additionalProperties": ".*"}.get(keyword, "")
        if inner or keyword.startswith(("anyOf", "oneOf", "allOf")):
            yield from _descriptions(root, child, path + inner, seen)
