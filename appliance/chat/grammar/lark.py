"""Writes llguidance's dialect of Lark."""

import functools
import json
import re
from collections.abc import Container, Sequence
from typing import Any

from appliance.chat.conversation import Schema
from appliance.chat.grammar.keywords import walk
from appliance.chat.grammar.schema import (
    Document,
    Members,
    alternatives,
    closed_members,
    is_plain_array,
    listed_properties,
    unique_choices,
)

ANY = "/(?s:.*)/"
SPACE = r"[ \n]{0,4}"  # bounded, so that a model cannot stall in it
GAP = r"/[ \n]{1,4}/?"  # the same as a terminal, which may not be empty
_COMMA, _COLON = "/, ?/", "/: ?/"


def escape(text: str) -> str:
    """As a regular expression that Rust and Python read alike."""
    text = re.sub(r"[\\.^$*+?()\[\]{}|]", r"\\\g<0>", text)
    return re.sub(r"[\x00-\x1f\x7f]", lambda found: f"\\x{ord(found[0]):02x}", text)


def regex(pattern: str) -> str:
    slashed = re.sub(r"\\.|/", lambda found: r"\/" if found[0] == "/" else found[0], pattern)
    return f"/{slashed}/" if pattern else ""


def literal(text: str) -> str:
    return json.dumps(text) if text.isascii() else regex(escape(text))


def either(options: Sequence[str]) -> str:
    return "(" + " | ".join(options) + ")"


def lacking(text: str) -> str:
    """A terminal for any text without this in it."""
    return f"({ANY} & ~({ANY} {literal(text)} {ANY}))"


def has_required(members: Members) -> str:
    """The condition that a rule's parameter, a bit for each property seen so far, makes a whole object."""
    bits = {name: bit for bit, name in enumerate(members.properties)}

    def joined(operator: str, conditions: list[str]) -> str:
        return functools.reduce(lambda left, right: f"{operator}({left}, {right})", conditions)

    return joined(
        "or",
        [
            joined("and", ["true", *(f"bit_set({bits[name]})" for name in names)])
            for names in members.required
        ],
    )


class Grammar:
    def __init__(self) -> None:
        self._rules: dict[str, str] = {}
        self._names: dict[tuple[str, bool], str] = {}

    def reserve(self) -> str:
        """A name for a rule that refers to itself; `define` fills it in."""
        name = f"r{len(self._rules)}"
        self._rules[name] = ""
        return name

    def define(self, name: str, body: str, options: str = "") -> str:
        self._rules[name] = f"{name}{options}: {body}"
        return name

    def rule(self, body: str, *, lazy: bool = False) -> str:
        """A lazy rule is made of terminals, and ends at its first match."""
        if (body, lazy) not in self._names:
            self._names[body, lazy] = self.define(self.reserve(), body, "[lazy]" if lazy else "")
        return self._names[body, lazy]

    def terminal(self, body: str) -> str:
        """`&` and `~` work only in terminals."""
        name = self.reserve()
        self._rules[name] = f"{name.upper()}: {body}"
        return name.upper()

    def json(self, document: Document, part: Schema | None = None) -> str:
        return _JsonRules(self, document).value(document.root if part is None else part)

    def arguments(self, document: Document, part: Schema | None = None) -> str:
        """JSON too, but in the order and with the spacing that the model likes."""
        rules = _ArgumentRules(self, document)
        return rules.whole() if part is None else rules.value(part)

    def array(self, schema: Schema, item: str, separator: str) -> str:
        least, most = schema.get("minItems", 0), schema.get("maxItems")
        if most == 0:
            return '"[" "]"'
        more = "" if most == 1 else f"({separator} {item}){{{max(least - 1, 0)},{most - 1 if most else ''}}}"
        return f'"[" ({item} {more}){"" if least else "?"} "]"'

    def unique_array(self, schema: Schema, items: Sequence[str], separator: str) -> str:
        """Each of the items at most once, in any order."""
        least, most = schema.get("minItems", 0), min(schema.get("maxItems", len(items)), len(items))
        enough, room = f"bit_count_ge(_, {least})", f"bit_count_lt(_, {most})"
        return f'"[" {self._each_once(items if most else [], separator, enough, not least, room)} "]"'

    def choice(self, name: str, options: Sequence[str]) -> str:
        """Define a rule whose parameter is a set of bits."""
        return self.define(name, "\n  | ".join(options), "::_")

    def any_order(self, members: Members, items: Sequence[str], separator: str) -> str:
        """An item for each property, at most once and in any order."""
        return self._each_once(items, separator, has_required(members), members.suffice(()))

    def _each_once(
        self, items: Sequence[str], separator: str, enough: str, may_be_empty: bool, room: str = "true"
    ) -> str:
        """`enough` and `room` are conditions on the bits of the items so far."""
        if not items:
            return '""'
        rest, first = self.reserve(), self.reserve()
        more = [
            f"{separator} {item} {rest}::set_bit({bit}) %if and({room}, bit_clear({bit}))"
            for bit, item in enumerate(items)
        ]
        self.choice(rest, [f'"" %if {enough}', *more])
        starts = [f"{item} {rest}::{1 << bit:#x}" for bit, item in enumerate(items)]
        return self.define(first, " | ".join(['""', *starts] if may_be_empty else starts))

    def text(self, start: str) -> str:
        return "\n".join([f"start: {start}", *self._rules.values()]) + "\n"


class _JsonRules:
    """llguidance writes JSON itself, but not unique items. So the way down to those is spelled out here."""

    def __init__(self, grammar: Grammar, document: Document) -> None:
        self._grammar = grammar
        self._document = document
        self._names: dict[str, str] = {}

    def value(self, part: Any) -> str:
        schema = self._document.resolve(part)
        if not self._is_spelled_out(schema):
            return self._whole(schema)
        if (identity := repr(schema)) not in self._names:
            name = self._names[identity] = self._grammar.reserve()  # before its parts, which may refer to it
            self._grammar.define(name, " | ".join(map(self._option, alternatives(self._document, schema))))
        return self._names[identity]

    def _is_spelled_out(self, schema: Schema) -> bool:
        return any("uniqueItems" in node for node in self._document.reachable(schema))

    def _option(self, schema: Schema) -> str:
        if values := unique_choices(self._document.root, schema):
            return self._grammar.unique_array(schema, [_json_literal(value) for value in values], '", "')
        if is_plain_array(schema):
            return self._grammar.array(schema, self.value(schema.get("items", {})), '", "')
        if schema.get("additionalProperties") is False and (properties := listed_properties(schema)):
            return self._object(properties, schema.get("required", []))
        return self._whole(schema)

    def _object(self, properties: dict[str, Any], required: list[str]) -> str:
        """In the schema's order. `later` is the rest after some member, and `first` after none."""
        first = later = '""'
        for name, schema in reversed(properties.items()):
            member = self._grammar.rule(f'{_json_literal(name)} ": " {self.value(schema)} {later}')
            first = self._grammar.rule(member if name in required else f"{member} | {first}")
            later = self._grammar.rule(f'", " {member}' + ("" if name in required else f" | {later}"))
        return f'"{{" {first} "}}"'

    def _whole(self, schema: Schema) -> str:
        copy = json.loads(json.dumps(self._document.standalone(schema)))
        for node in walk(copy):
            node.pop("uniqueItems", None)
        return self._grammar.rule("%json " + json.dumps(copy))


class _ArgumentRules(_JsonRules):
    """llguidance keeps the schema's order. A model that began with a later key would lose the others."""

    def whole(self) -> str:
        """A call's own object, in which null may stand for a parameter that is left out."""
        root = self._document.root
        members = closed_members(root)
        return self._members(members, members.optional) if members else self.value(root)

    def _is_spelled_out(self, schema: Schema) -> bool:
        """Not a union of several. With any key first, too many of its options would stay open."""
        options = alternatives(self._document, schema)
        nested = [option for option in options if closed_members(option) or is_plain_array(option)]
        return len(nested) == 1 or super()._is_spelled_out(schema)

    def _option(self, schema: Schema) -> str:
        if is_plain_array(schema):
            return self._grammar.array(schema, self.value(schema.get("items", {})), _COMMA)
        members = closed_members(schema)
        return self._members(members) if members else super()._option(schema)

    def _members(self, members: Members, blank: Container[str] = ()) -> str:
        items = [
            f"{_json_literal(name)} {_COLON} " + either([self.value(value), *['"null"'] * (name in blank)])
            for name, value in members.properties.items()
        ]
        return f'"{{" {self._grammar.any_order(members, items, _COMMA)} "}}"'


def _json_literal(value: Any) -> str:
    return literal(json.dumps(value, ensure_ascii=False))
