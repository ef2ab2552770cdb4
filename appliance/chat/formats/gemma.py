"""Gemma 4: arguments like JSON, but with bare keys and a token for a quote."""

import re
from typing import Any

from appliance.chat.conversation import Schema
from appliance.chat.formats.arguments import quoted, read_json_string
from appliance.chat.formats.base import ReplyFormat
from appliance.chat.formats.tagged import PYTHON_WORDS, python_words
from appliance.chat.grammar.bare_text import BareText, alternatives, string_terminal
from appliance.chat.grammar.lark import MOST_UNORDERED, Grammar, literal, regex
from appliance.chat.grammar.schema import Document, constraints, listed_properties
from appliance.chat.scanner import CutOff, Scan, Scanner

_QUOTE = '<|"|>'
_BARE_KEY = r"[A-Za-z0-9_$@.-]+"


class _Rules:
    """Writes Gemma's syntax where a schema is simple, and falls back to JSON, which the reader also takes."""

    def __init__(self, grammar: Grammar, document: Document) -> None:
        self._grammar = grammar
        self._document = document
        self._names: dict[str, str] = {}

    def value(self, schema: Any) -> str:
        identity = repr(self._document.resolve(schema))
        if identity not in self._names:
            name = self._names[identity] = self._grammar.reserve()  # before its parts, which may refer to it
            options = [self._option(option) for option in alternatives(self._document, schema)]
            self._grammar.define(name, " | ".join(options + python_words(self._document, schema)))
        return self._names[identity]

    def _option(self, schema: Schema) -> str:
        keywords, kind = constraints(schema), schema.get("type")
        if not keywords:
            kinds = ["string", "number", "boolean", "null", "array", "object"]
            return self.value({"type": kinds})
        if terminal := string_terminal(schema):
            text = self._grammar.rule(
                f"{BareText(terminal, False).before(_QUOTE)} {literal(_QUOTE)}", lazy=True
            )
            return f"{literal(_QUOTE)} {text}"
        if (
            kind == "array"
            and keywords <= {"type", "items", "minItems", "maxItems"}
            and schema.get("items", {}) is not False
            and not isinstance(schema.get("items"), list)
        ):
            return self._array(schema)
        if (
            kind == "object"
            and keywords <= {"type", "additionalProperties"}
            and schema.get("additionalProperties") is not False
        ):
            member = f"{regex(_BARE_KEY + ':')} {self.value(schema.get('additionalProperties', {}))}"
            return f'"{{" ({member} ("," {member})*)? "}}"'
        properties = listed_properties(schema)
        if kind == "object" and properties is not None and len(properties) <= MOST_UNORDERED:
            return self._object(properties, schema.get("required", []))
        return self._grammar.json(self._document, schema)

    def _array(self, schema: Schema) -> str:
        item = self.value(schema.get("items", {}))
        least = schema.get("minItems", 0)
        most = schema.get("maxItems")
        if most == 0:
            return '"[" "]"'
        more = "" if most == 1 else f'("," {item}){{{max(least - 1, 0)},{most - 1 if most else ""}}}'
        return f'"[" ({item} {more}){"" if least else "?"} "]"'

    def _object(self, properties: dict[str, Any], required: list[str]) -> str:
        members = []
        for name, schema in properties.items():
            key = name if re.fullmatch(_BARE_KEY, name) else quoted(name)
            members.append((f"{literal(key + ':')} {self.value(schema)}", name in required))
        return '"{" ' + self._grammar.any_order(members, '","') + ' "}"'


class GemmaArguments:
    def rule(self, grammar: Grammar, document: Document) -> str:
        return _Rules(grammar, document).value(document.root)

    def read(self, scanner: Scanner, document: Document) -> Scan[str]:
        parts: list[str] = []
        depth = 0
        while True:
            letters: list[str] = []
            mark = yield from scanner.copy_until([_QUOTE, *'{}[],:"'], letters.append)
            word = "".join(letters).strip()
            parts.append(quoted(word) if word and mark == ":" else PYTHON_WORDS.get(word, word))
            if mark is None:
                raise CutOff
            if mark == _QUOTE:
                parts.append(quoted((yield from scanner.read_until(_QUOTE))))
            elif mark == '"':
                parts.append((yield from read_json_string(scanner)))
            else:
                parts.append(mark + " " if mark in ",:" else mark)
                depth += (mark in "{[") - (mark in "}]")
                if depth <= 0:
                    return "".join(parts)


class Gemma4(ReplyFormat):
    name = "gemma4"
    signature = r"<\|tool_call>call:probe"
    think_open = "<|channel>thought"
    think_close = "<channel|>"
    tags = ("<|channel>", "<|tool_call>", "<tool_call|>", _QUOTE)
    opener = "<|tool_call>"
    header = "call:NAME"
    arguments = GemmaArguments()
    footer = r"<tool_call\|>"
    between = r"<\|tool_call>"
    example = f"<|tool_call>call:NAME{{KEY:{_QUOTE}VALUE{_QUOTE}}}<tool_call|>"
    keeps_text_with_calls = False
