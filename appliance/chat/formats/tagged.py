"""Arguments as one tag per parameter, with bare strings: the schema says what type a value has."""

import json
import re
from dataclasses import dataclass
from typing import Any

from appliance.chat.conversation import Schema
from appliance.chat.formats.arguments import JsonArguments, quoted, read_json
from appliance.chat.grammar.bare_text import NULLS, alternatives, bare_text, string_terminal
from appliance.chat.grammar.lark import ANY, MOST_UNORDERED, Grammar, either, escape, literal, regex
from appliance.chat.grammar.schema import Document, constraints, listed_properties, walk
from appliance.chat.grammar.validation import first_violation
from appliance.chat.scanner import Scan, Scanner

PYTHON_WORDS = {"True": "true", "False": "false", "None": "null"}  # as templates print them


@dataclass(frozen=True)
class TaggedArguments:
    opening: str  # a pattern with KEY in it
    closing: str
    ending: str  # what follows the last parameter; left for the call's footer
    padding: str = ""  # between a value and its closing tag

    def rule(self, grammar: Grammar, document: Document) -> str:
        if (properties := _properties(document)) is None:
            return JsonArguments().rule(grammar, document)
        required = document.root.get("required", [])
        items = []
        for name, schema in properties.items():
            opening = regex(self.opening.replace("KEY", escape(name)))
            items.append((f"{opening} {self._value(grammar, document, schema)}", name in required))
        return grammar.any_order(items)

    def _value(self, grammar: Grammar, document: Document, schema: Any) -> str:
        closing = literal(self.padding + self.closing)
        text = bare_text(document, schema)
        if _takes_any_text(document, schema):
            return grammar.rule(f"{ANY} {literal(self.closing)}", lazy=True)
        if text:
            options = [text.before(self.closing), *map(literal, NULLS if text.nullable else ())]
            return grammar.rule(f"{either(options)} {closing}", lazy=True)
        options = [grammar.json(document, document.resolve(schema)), *python_words(document, schema)]
        return f"{either(options)} {closing}"

    def read(self, scanner: Scanner, document: Document) -> Scan[str]:
        if (properties := _properties(document)) is None:
            return (yield from read_json(scanner))
        members = []
        opening = self.opening.replace("KEY", '(?P<key>[^<>"]+)')
        while key := (yield from scanner.match(rf"{opening}|(?=\s*{re.escape(self.ending)})"))["key"]:
            members.append(
                f"{quoted(key)}: {(yield from self._read_value(scanner, document, properties.get(key, {})))}"
            )
        return "{" + ", ".join(members) + "}"

    def _read_value(self, scanner: Scanner, document: Document, schema: Any) -> Scan[str]:
        text, any_text = bare_text(document, schema), _takes_any_text(document, schema)
        if not (text or any_text) and (yield from scanner.peek()) in '{["':
            value = yield from read_json(scanner)
            yield from scanner.read_until(self.closing)
            return value
        value = (yield from scanner.read_until(self.closing)).removesuffix(self.padding)
        if text:
            return "null" if text.nullable and value in NULLS else quoted(value)
        as_json = PYTHON_WORDS.get(value, value)
        return as_json if not any_text or _is_other_type(document, schema, as_json) else quoted(value)


def python_words(document: Document, schema: Any) -> list[str]:
    """Terminals for True, False and None, where the schema allows what they mean."""
    kinds = [option["type"] for option in alternatives(document, schema) if constraints(option) == {"type"}]
    return ['"True"', '"False"'] * ("boolean" in kinds) + ['"None"'] * ("null" in kinds)


def _properties(document: Document) -> dict[str, Any] | None:
    """None for a schema that tags cannot express; its arguments are then one JSON object."""
    properties = listed_properties(document.root)
    if properties is None or len(properties) > MOST_UNORDERED:
        return None
    return properties if all(re.fullmatch(r'[^<>"]+', name) for name in properties) else None


def _takes_any_text(document: Document, schema: Any) -> bool:
    options = alternatives(document, schema)
    if not any(not constraints(option) or string_terminal(option) == ANY for option in options):
        return False
    # Telling the other options from text means validating, and a stranger's pattern could run for ever.
    reachable = (
        document.root
        if any("$ref" in node for option in options for node in walk(option))
        else {"anyOf": options}
    )
    return not any(node.keys() & {"pattern", "patternProperties"} for node in walk(reachable))


def _is_other_type(document: Document, schema: Schema, text: str) -> bool:
    try:
        value = json.loads(text, parse_constant=int)  # NaN is not JSON, and int() refuses it
        return not isinstance(value, str) and not first_violation(
            document.standalone(document.resolve(schema)), value
        )
    except (ValueError, RecursionError):
        return False
