"""Values in a notation near to JSON, such as Python's: other quotes, other keys, other words."""

import re
from collections.abc import Callable
from typing import Any

from appliance.chat.conversation import Schema
from appliance.chat.formats.arguments import quoted, read_json, read_string
from appliance.chat.formats.scanner import CutOff, Scan, Scanner
from appliance.chat.grammar.bare_text import string_terminal
from appliance.chat.grammar.keywords import constraints
from appliance.chat.grammar.lark import ANY, Grammar, either, literal, regex
from appliance.chat.grammar.schema import Document, alternatives, is_plain_array, members_of, unique_choices

PYTHON_WORDS = {"True": "true", "False": "false", "None": "null"}  # as templates print them
_AS_JSON = {"(": "{", ")": "}", "=": ": ", ":": ": ", ",": ", "}
_ESCAPES = dict(zip("bfnrt/\\'\"", "\b\f\n\r\t/\\'\"", strict=True))
BARE_KEY = r"[A-Za-z0-9_$@.-]+"


class Notation:
    """Python's. Its reader also takes JSON, which the grammar falls back to for an intricate schema."""

    closers: tuple[str, ...] = ("'", ")")
    quotes: tuple[str, ...] = ("'", '"')
    comma = "/, ?/"

    def string(self, grammar: Grammar, document: Document, schema: Schema, terminal: str) -> str:
        if terminal == ANY:
            return either([regex(rf"{quote}([^{quote}\\]|\\(?s:.))*{quote}") for quote in self.quotes])
        unescaped = regex(r"[^'\\]*")
        single = grammar.terminal(f'"\'" ({terminal} & {unescaped}) "\'"')
        return either([single, grammar.json(document, schema)])

    def key(self, name: str | None) -> str:
        """With its colon. None stands for any."""
        if name is None:
            return regex(r"""('[^'\\]*'|"[^"\\]*"): ?""")
        spellings = {repr(name), quoted(name)} if name.isprintable() else {quoted(name)}
        return f"{either(sorted(map(literal, spellings)))} /: ?/"

    def read(self, scanner: Scanner) -> Scan[str]:
        """One string, or one pair of brackets, as JSON."""
        parts: list[str] = []
        depth = 0
        while True:
            letters: list[str] = []
            mark = yield from scanner.copy_until([*self.quotes, *"{}[](),:="], letters.append)
            if mark is None:
                raise CutOff
            word = "".join(letters).strip()
            parts.append(quoted(word) if word and mark in ":=" else PYTHON_WORDS.get(word, word))
            if mark in self.quotes:
                parts.append(quoted((yield from self.read_string(scanner, mark))))
            else:
                parts.append(_AS_JSON.get(mark, mark))
                depth += (mark in "{[(") - (mark in "}])")
            if depth <= 0:
                return "".join(parts)

    def read_string(self, scanner: Scanner, quote: str) -> Scan[str]:
        def unescape(found: re.Match[str]) -> str:
            return _ESCAPES.get(found[1], found[0]) if len(found[1]) == 1 else chr(int(found[1][1:], 16))

        written = (yield from read_string(scanner, quote))[1:-1]
        text = re.sub(r"(?s)\\(u[0-9a-fA-F]{4}|x[0-9a-fA-F]{2}|U000[0-9a-fA-F]{5}|.)", unescape, written)
        return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")  # joins JSON's pairs


class ValueRules:
    """The rules for one schema's values."""

    def __init__(self, notation: Notation, grammar: Grammar, document: Document) -> None:
        self._notation = notation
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
            return self.value({"type": ["string", "number", "boolean", "null", "array", "object"]})
        if terminal := string_terminal(schema):
            return self._notation.string(self._grammar, self._document, schema, terminal)
        if values := unique_choices(self._document.root, schema):
            items = [self.value({"const": value}) for value in values]
            return self._grammar.unique_array(schema, items, self._notation.comma)
        if is_plain_array(schema):
            return self._grammar.array(schema, self.value(schema.get("items", {})), self._notation.comma)
        if kind == "object" and (members := self.members(schema, self._notation.key)):
            return f'"{{" {members} "}}"'
        return self._grammar.json(self._document, schema)

    def members(self, schema: Schema, key: Callable[[str | None], str]) -> str | None:
        """What stands between an object's brackets. None if only JSON can say it."""
        comma, others = self._notation.comma, schema.get("additionalProperties", {})
        if constraints(schema) <= {"type", "additionalProperties"} and others is not False:
            member = f"{key(None)} {self.value(others)}"
            return f"({member} ({comma} {member})*)?"
        if members := members_of(schema):
            items = [f"{key(name)} {self.value(value)}" for name, value in members.properties.items()]
            return self._grammar.any_order(members, items, comma)
        return None


def python_words(document: Document, schema: Any) -> list[str]:
    """Terminals for True, False and None, where the schema allows what they mean."""
    kinds = [
        option.get("type") for option in alternatives(document, schema) if constraints(option) == {"type"}
    ]
    return ['"True"', '"False"'] * ("boolean" in kinds) + ['"None"'] * ("null" in kinds)


class KeywordArguments:
    """As in a Python call. What keywords cannot say is one JSON object, after `**`."""

    _notation = Notation()
    closers = _notation.closers

    def rule(self, grammar: Grammar, document: Document) -> str:
        def key(name: str | None) -> str:
            return regex(BARE_KEY + "=") if name is None else literal(name + "=")

        plain = all(re.fullmatch(BARE_KEY, name) for name in document.root.get("properties", {}))
        members = plain and ValueRules(self._notation, grammar, document).members(document.root, key)
        return f'"(" {members} ")"' if members else f'"(**" {grammar.json(document)} ")"'

    def read(self, scanner: Scanner, document: Document) -> Scan[str]:
        if not (yield from scanner.accept(["(**"])):
            return (yield from self._notation.read(scanner))
        arguments = yield from read_json(scanner)
        yield from scanner.match(r"\)")
        return arguments
