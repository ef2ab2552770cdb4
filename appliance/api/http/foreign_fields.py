"""A route ignores fields that it does not know, but not another dialect's way to constrain a reply.

Its client would get free text, and take it for what it had asked for.
"""

from collections.abc import Container
from typing import Any

from msgspec import Struct

from appliance.errors import invalid

_CONSTRAINTS = (
    *("response_format", "output_format", "format", "json_schema", "structured_outputs", "structural_tag"),
    *("grammar", "ebnf", "regex", "guided_json", "guided_choice", "guided_grammar", "guided_regex"),
    *("tool_choice", "function_call"),
)
_HOLDERS = ("text", "output_config")  # which have a `format` inside
_FREE = ("text", "auto", {"type": "text"}, {"type": "auto"})


class PromptBody(Struct):
    """The base of each body that holds a prompt."""


def refuse_foreign_constraints(body: dict[str, Any], known: Container[str]) -> None:
    for key, value in body.items():
        name = "".join(f"_{letter.lower()}" if letter.isupper() else letter for letter in key[:32])
        if name in _HOLDERS and isinstance(value, dict):
            value = value.get("format")
        elif name not in _CONSTRAINTS:
            continue
        is_idle = value == "none" and not body.get("tools")
        if value and key not in known and value not in _FREE and not is_idle:
            raise invalid(key, "This route cannot honour that field. It belongs to another API.")
