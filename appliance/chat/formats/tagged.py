"""Arguments as one tag per parameter, with bare strings: the schema says what type a value has."""

import json
import re
from dataclasses import dataclass
from typing import Any

from appliance.chat.conversation import Schema
from appliance.chat.formats.arguments import JsonArguments, quoted, read_json
from appliance.chat.formats.literals import PYTHON_WORDS, Notation, ValueRules, python_words
from appliance.chat.formats.scanner import Scan, Scanner
from appliance.chat.grammar.bare_text import NULLS, bare_text, string_terminal
from appliance.chat.grammar.keywords import constraints
from appliance.chat.grammar.lark import ANY, SPACE, Grammar, either, escape, has_required, literal, regex
from appliance.chat.grammar.schema import Document, Members, alternatives, members_of
from appliance.chat.grammar.validation import first_violation

_CDATA, _CDATA_END = "<![CDATA[", "]]>"


@dataclass(frozen=True)
class TaggedArguments:
    """Each parameter is `before_key`, its key, `after_key`, its value and `closing`. Then comes `ending`.

    Free text may also end in two ways that skip a step. Where `closing` belongs on a line of its own, it
    counts in mid-line only if the next parameter or the ending follows. And the ending may stand for it.
    """

    before_key: str
    after_key: str  # a pattern
    closing: str
    ending: tuple[str, ...]  # the tags that end the call
    padding: str = ""  # between a value and its closing tag
    ending_is_text: bool = False  # where a value could well hold it
    cdata: bool = False  # a string may be wrapped as XML's character data
    notation: Notation | None = None  # of arrays and objects, if not only JSON

    @property
    def closers(self) -> tuple[str, ...]:
        wrapped = (_CDATA_END + self.closing,) if self.cdata else ()
        inner = self.notation.closers if self.notation else ()
        # Its last tag comes first: the closing tag would make text of an ending that has been begun.
        last = self.ending[1:][-1:]
        return *last, self.padding + self.closing, *wrapped, self.padding.join(self.ending), *inner

    @property
    def _ending(self) -> str:
        return SPACE.join(map(escape, self.ending))

    def _text_ends(self, more_may_follow: bool) -> dict[str, str]:
        """The patterns that end free text, by how far each one goes."""
        closing = escape(self.closing)
        ends = {"closed": escape(self.padding) + closing}
        if self.padding and more_may_follow:
            ends["next"] = closing + SPACE + escape(self.before_key)
        if not self.ending_is_text:
            ends["ended"] = rf"({closing}{SPACE}|\n)?{self._ending}"
        return ends

    def rule(self, grammar: Grammar, document: Document) -> str:
        ending = regex(SPACE + self._ending)
        if (members := _members(document)) is None:
            return f"{JsonArguments().rule(grammar, document)} {ending}"
        if not members.properties:
            return ending
        # Each of these takes the set of parameters that have been written.
        closed, key, text, ended = (grammar.reserve() for _ in range(4))
        whole, some_left = has_required(members), f"not(is_ones([0:{len(members.properties)}]))"
        another = f"{regex(SPACE + escape(self.before_key))} {key}::_"
        grammar.choice(closed, [f"{ending} %if {whole}", f"{another} %if {some_left}"])
        grammar.choice(ended, [f'"" %if {whole}', f"{another} %if not({whole})"])
        after = {"closed": f"{closed}::_", "next": f"{key}::_ %if {some_left}", "ended": f"{ended}::_"}
        texts = [
            f"{self._bare(grammar, f'{ANY} {regex(end)}')} {after[reach]}"
            for reach, end in self._text_ends(more_may_follow=True).items()
        ]
        grammar.choice(text, [*texts, *(f"{rule} {closed}::_" for rule in self._wrapped(grammar, ANY))])
        keys = []
        for bit, (name, schema) in enumerate(members.properties.items()):
            value = text
            if not _takes_any_text(document, schema):
                value = f"{self._value(grammar, document, schema)} {closed}"
            keys.append(
                f"{regex(escape(name) + self.after_key)} {value}::set_bit({bit}) %if bit_clear({bit})"
            )
        grammar.choice(key, keys)
        return f"{closed}::0x0"

    def _bare(self, grammar: Grammar, terminals: str) -> str:
        return grammar.rule(
            f"({terminals}) & ~({literal(_CDATA)} {ANY})" if self.cdata else terminals, lazy=True
        )

    def _wrapped(self, grammar: Grammar, text: str) -> list[str]:
        terminals = f"{literal(_CDATA)} {text} {literal(_CDATA_END + self.closing)}"
        return [grammar.rule(terminals, lazy=True)] if self.cdata else []

    def _value(self, grammar: Grammar, document: Document, schema: Any) -> str:
        closing = self.padding + self.closing
        if text := bare_text(document, schema):
            options = [text.before(closing), *map(literal, NULLS if text.nullable else ())]
            bare = self._bare(grammar, f"{either(options)} {literal(closing)}")
            return either([bare, *self._wrapped(grammar, text.before(_CDATA_END + closing))])
        if self.notation:
            return f"{ValueRules(self.notation, grammar, document).value(schema)} {literal(closing)}"
        options = [grammar.arguments(document, document.resolve(schema)), *python_words(document, schema)]
        return f"{either(options)} {literal(closing)}"

    def read(self, scanner: Scanner, document: Document) -> Scan[str]:
        if (members := _members(document)) is None:
            arguments = yield from JsonArguments().read(scanner, document)
            yield from scanner.match(SPACE + self._ending)
            return arguments
        values: dict[str, str] = {}
        reach = "closed"
        while not (reach == "ended" and members.suffice(values)):
            step = f"{SPACE}({escape(self.before_key)}|(?P<ending>{self._ending}))"
            if reach != "next" and (yield from scanner.match(step))["ending"]:
                break
            key = (yield from scanner.match(f'(?P<key>[^<>"]+){self.after_key}'))["key"]
            more_may_follow = len(values) + 1 < len(members.properties)
            values[key], reach = yield from self._read_value(
                scanner, document, members.properties.get(key, {}), more_may_follow
            )
        return "{" + ", ".join(f"{quoted(key)}: {value}" for key, value in values.items()) + "}"

    def _read_value(
        self, scanner: Scanner, document: Document, schema: Any, more_may_follow: bool
    ) -> Scan[tuple[str, str]]:
        """The value as JSON, and how far its end went."""
        text, any_text, reach = bare_text(document, schema), _takes_any_text(document, schema), "closed"
        if self.cdata and (yield from scanner.accept([_CDATA], skipped="")):
            return quoted((yield from scanner.read_until(_CDATA_END + self.closing))), reach
        if not (text or any_text) and (yield from scanner.peek()) in "{[\"'":
            value = yield from (self.notation.read if self.notation else read_json)(scanner)
            yield from scanner.read_until(self.closing)
            return value, reach
        if any_text:
            ends = self._text_ends(more_may_follow)
            value, end = yield from scanner.search("|".join(f"(?P<{name}>{ends[name]})" for name in ends))
            reach = str(end.lastgroup)
            if self.ending_is_text:  # the model left `closing` out, tried to stop, and was made to add it
                value = re.sub(rf"\n?{self._ending}\Z", "", value)
        else:
            value = yield from scanner.read_until(self.padding + self.closing)
        if text:
            return "null" if text.nullable and value in NULLS else quoted(value), reach
        as_json = PYTHON_WORDS.get(value, value)
        return as_json if not any_text or _is_other_type(document, schema, as_json) else quoted(value), reach


def _members(document: Document) -> Members | None:
    """None for a schema that tags cannot express; its arguments are then one JSON object."""
    members = members_of(document.root)
    return members if members and all(re.fullmatch(r'[^<>"]+', name) for name in members.properties) else None


def _takes_any_text(document: Document, schema: Any) -> bool:
    options = alternatives(document, schema)
    if not any(not constraints(option) or string_terminal(option) == ANY for option in options):
        return False
    # Telling the other options from text means validating, and a stranger's pattern could hold up the server.
    reachable = document.reachable({"anyOf": options})
    return not any(node.keys() & {"pattern", "patternProperties"} for node in reachable)


def _is_other_type(document: Document, schema: Schema, text: str) -> bool:
    try:
        value = json.loads(text, parse_constant=int)  # NaN is not JSON, and int() refuses it
        return not isinstance(value, str) and not first_violation(
            document.standalone(document.resolve(schema)), value
        )
    except (ValueError, RecursionError):
        return False
