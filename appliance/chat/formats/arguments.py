"""How a call's arguments are written. Each way is a grammar, and a reader that turns it into JSON."""

import json
from typing import Protocol

from appliance.chat.grammar.lark import GAP, Grammar
from appliance.chat.grammar.schema import Document
from appliance.chat.scanner import CutOff, Scan, Scanner


class Arguments(Protocol):
    def rule(self, grammar: Grammar, document: Document) -> str: ...

    def read(self, scanner: Scanner, document: Document) -> Scan[str]: ...


class JsonArguments:
    def rule(self, grammar: Grammar, document: Document) -> str:
        return f"{GAP} {grammar.json(document)}"

    def read(self, scanner: Scanner, document: Document) -> Scan[str]:
        return (yield from read_json(scanner))


def read_json(scanner: Scanner) -> Scan[str]:
    """One object, array or string, as written. Tags inside its strings are just text."""
    parts: list[str] = []
    depth = 0
    while True:
        mark = yield from scanner.copy_until('{}[]"', parts.append)
        if mark is None:
            raise CutOff
        parts.append((yield from read_json_string(scanner)) if mark == '"' else mark)
        depth += (mark in "{[") - (mark in "}]")
        if depth <= 0:
            return "".join(parts).strip()


def read_json_string(scanner: Scanner) -> Scan[str]:
    """The string whose opening quote has just been consumed, with both quotes."""
    parts = ['"']
    while (mark := (yield from scanner.copy_until('"\\', parts.append))) == "\\":
        parts += [mark, (yield from scanner.match("."))[0]]
    if mark is None:
        raise CutOff
    return "".join(parts) + '"'


def quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
