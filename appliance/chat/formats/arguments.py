"""How a call's arguments are written. Each way is a grammar, and a reader that turns it into JSON."""

import json
from typing import Protocol

import msgspec

from appliance.chat.formats.scanner import CutOff, Scan, Scanner
from appliance.chat.grammar.lark import GAP, Grammar
from appliance.chat.grammar.schema import Document, closed_members
from appliance.chat.grammar.validation import first_violation

JSON_CLOSERS = ('"', "}", "]", ",")
_RAW_MEMBERS = msgspec.json.Decoder(dict[str, msgspec.Raw])  # so that numbers stay as written


class Arguments(Protocol):
    @property
    def closers(self) -> tuple[str, ...]:
        """What ends each part that could go on for ever."""

    def rule(self, grammar: Grammar, document: Document) -> str: ...

    def read(self, scanner: Scanner, document: Document) -> Scan[str]: ...


class JsonArguments:
    closers = JSON_CLOSERS

    def rule(self, grammar: Grammar, document: Document) -> str:
        return f"{GAP} {grammar.arguments(document)}"

    def read(self, scanner: Scanner, document: Document) -> Scan[str]:
        return _without_blanks((yield from read_json(scanner)), document)


def _without_blanks(arguments: str, document: Document) -> str:
    """A model that has begun an optional key, and has no value for it, may write null."""
    if "null" not in arguments or not (members := closed_members(document.root)):
        return arguments
    written = {name: bytes(raw).decode() for name, raw in _RAW_MEMBERS.decode(arguments).items()}
    blank = {
        name
        for name in members.optional
        if written.get(name) == "null"
        and first_violation(document.standalone(document.resolve(members.properties[name])), None)
    }
    kept = (f"{quoted(name)}: {value}" for name, value in written.items() if name not in blank)
    return "{" + ", ".join(kept) + "}" if blank else arguments


def read_json(scanner: Scanner) -> Scan[str]:
    """One object, array or string, as written. Tags inside its strings are just text."""
    parts: list[str] = []
    depth = 0
    while True:
        mark = yield from scanner.copy_until('{}[]"', parts.append)
        if mark is None:
            raise CutOff
        parts.append((yield from read_string(scanner)) if mark == '"' else mark)
        depth += (mark in "{[") - (mark in "}]")
        if depth <= 0:
            return "".join(parts).strip()


def read_string(scanner: Scanner, quote: str = '"') -> Scan[str]:
    """The string whose opening quote has just been consumed, as written, with both quotes."""
    parts = [quote]
    while (mark := (yield from scanner.copy_until([quote, "\\"], parts.append))) == "\\":
        parts += [mark, (yield from scanner.match("."))[0]]
    if mark is None:
        raise CutOff
    return "".join(parts) + quote


def quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
