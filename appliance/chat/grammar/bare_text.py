"""Several formats write a string bare, up to a closing tag. This finds what such a string may be."""

import re
from dataclasses import dataclass
from typing import Any

from appliance.chat.conversation import Schema
from appliance.chat.grammar.keywords import constraints
from appliance.chat.grammar.lark import ANY, either, escape, lacking, regex
from appliance.chat.grammar.schema import Document, alternatives

NULLS = ("null", "None")  # templates print Python's

_LEAP_YEAR = "([0-9]{2}(0[48]|[2468][048]|[13579][26])|2000)"
_DAY = "((0[1-9]|1[0-2])-(0[1-9]|1[0-9]|2[0-8])|(0[13-9]|1[0-2])-(29|30)|(0[13578]|1[02])-31)"
_DATE = f"([1-9][0-9]{{3}}-{_DAY}|{_LEAP_YEAR}-02-29)"
_CLOCK = "([01][0-9]|2[0-3]):[0-5][0-9]"
_TIME = rf"{_CLOCK}:[0-5][0-9](\.[0-9]{{1,6}})?(Z|[+-]{_CLOCK})"
_LABEL = "[A-Za-z0-9]+(-+[A-Za-z0-9]+)*"
_FORMATS = {
    "date": _DATE,
    "time": _TIME,
    "date-time": f"{_DATE}T{_TIME}",
    "uuid": "[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}",
    "email": rf"[A-Za-z0-9_%+-]+(\.[A-Za-z0-9_%+-]+)*@{_LABEL}(\.{_LABEL})+",
    "uri": r"[A-Za-z][A-Za-z0-9+.-]*:([A-Za-z0-9._~:/?#@!$&'()*+,;=-]|%[0-9A-Fa-f]{2})+",
}


@dataclass(frozen=True)
class BareText:
    terminal: str  # ANY when every string will do
    nullable: bool

    def before(self, closing: str) -> str:
        """The terminal, without the tag that would end it early."""
        return ANY if self.terminal == ANY else f"({self.terminal} & {lacking(closing)})"


def bare_text(document: Document, schema: Any) -> BareText | None:
    """None unless the schema allows only strings, or null, that a regular expression can describe."""
    options = alternatives(document, schema)
    terminals = [string_terminal(option) for option in options if option.get("type") != "null"]
    if not terminals or None in terminals:
        return None
    terminal = ANY if ANY in terminals else either([terminal for terminal in terminals if terminal])
    return BareText(terminal, nullable=len(terminals) < len(options))


def string_terminal(schema: Schema) -> str | None:
    keywords = constraints(schema) - {"type"}
    if keywords in ({"enum"}, {"const"}) and schema.get("type", "string") == "string":
        values = schema["enum"] if "enum" in schema else [schema["const"]]
        if values and all(isinstance(value, str) for value in values):
            return regex("(" + "|".join(map(escape, values)) + ")")
        return None
    parts = [schema, *schema.get("allOf", ())]
    if (
        schema.get("type") != "string"
        or keywords - {"minLength", "maxLength", "pattern", "format", "allOf"}
        or not all(isinstance(part, dict) and constraints(part) == {"pattern"} for part in parts[1:])
    ):
        return None
    patterns = []
    if keywords & {"minLength", "maxLength"}:
        patterns.append(f"(?s:.{{{schema.get('minLength', 0)},{schema.get('maxLength', '')}}})")
    if "format" in schema:
        patterns.append(_FORMATS.get(schema["format"], ""))
    patterns += [_whole_match(part["pattern"]) for part in parts if "pattern" in part]
    if "" in patterns:
        return None
    return "(" + " & ".join(map(regex, patterns)) + ")" if patterns else ANY


def _whole_match(pattern: str) -> str:
    """A schema's pattern may match anywhere. Empty if its anchors are not simply at the ends."""
    outline = re.sub(r"\\.|\[(\\.|[^\]\\])*\]", "x", pattern)
    starts, ends = outline.startswith("^"), outline.endswith("$")
    outline = outline[starts : len(outline) - ends]
    if re.search(r"[$^]", outline) or not pattern.isprintable():
        return ""
    while (flatter := re.sub(r"\([^()]*\)", "x", outline)) != outline:
        outline = flatter
    if "|" in outline and (starts or ends):
        return ""
    body = pattern[starts : len(pattern) - ends]
    return ("" if starts else "(?s:.*)") + f"({body})" + ("" if ends else "(?s:.*)")
