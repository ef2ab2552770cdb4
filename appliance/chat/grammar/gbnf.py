"""Turns llama.cpp's GBNF into llguidance's Lark.

llguidance's own converter makes a terminal of each rule, and its lexer never gives characters back, so
`root ::= word "s"` could not end. Here all that does not recurse is one terminal, which is exact. That
converter also misreads `.` and escapes such as \\u00e9. llama.cpp's own matcher has no bound on its work, so
one request's grammar could stall every stream.
"""

import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from appliance.chat.grammar.lark import Grammar
from appliance.engine.llama.model import SpecialToken
from appliance.errors import InvalidRequest, invalid

_DEEPEST = 100
_MAX_COPIES = 1_000_000  # that repeats within repeats may stand for
_CHARACTER = r'\\x[0-9a-fA-F]{2}|\\u[0-9a-fA-F]{4}|\\U[0-9a-fA-F]{8}|\\[trn\\"\[\]-]|[^\\]'
_WORD = re.compile(
    rf"""(?P<blank>\s+|\#[^\n]*) | (?P<rule>[\w-]+)[ \t]*::= | (?P<name>[\w-]+)
    | "(?P<text>(?:(?!")(?:{_CHARACTER}))*+)" | \[(?P<set>(?:(?!\])(?:{_CHARACTER}))*+)\]
    | (?P<token>!?<[^>\s]{{1,200}}>)
    | (?P<repeat>[*+?]|\{{\s*\d{{1,6}}\s*(?:,\s*\d{{0,6}}\s*)?\}}) | (?P<mark>[|().]) | (?P<other>.)""",
    re.VERBOSE | re.DOTALL | re.ASCII,
)
_RANGE = re.compile(f"({_CHARACTER})(?:-({_CHARACTER}))?")
_BLANKS = re.compile(r"/\[?(\\x\{(9|a|d|20)\})+\]?/")
_ESCAPED = {"t": "\t", "r": "\r", "n": "\n"}
_UNICODE = ((0, 0xD7FF), (0xE000, 0x10FFFF))
_ANY_CHARACTER = "/(?s:.)/"


@dataclass
class _Item:
    """One of a pattern, a rule's name and a group."""

    pattern: str = ""
    name: str = ""
    group: "list[list[_Item]]" = field(default_factory=list)
    repeats: list[str] = field(default_factory=list)


def _mistake(problem: str) -> InvalidRequest:
    return invalid("grammar", problem)


def _code(character: str) -> int:
    return int(character[2:], 16) if len(character) > 2 else ord(_ESCAPED.get(character[1:], character[-1]))


def _spelled(code: int) -> str:
    return f"\\x{{{code:x}}}"


def _text(source: str) -> str:
    codes = [*map(_code, re.findall(_CHARACTER, source))]
    if not all(any(first <= code <= last for first, last in _UNICODE) for code in codes):
        raise _mistake(f"An escape in {source!r:.60} is not a character.")
    return f"/{''.join(map(_spelled, codes))}/" if codes else '""'


def _set(source: str) -> str:
    """As in llama.cpp, a range may run backwards or cover surrogates: those match nothing."""
    ranges, is_negated = "", source.startswith("^")
    for ends, (first, last) in itertools.product(_RANGE.findall(source.removeprefix("^")), _UNICODE):
        low, high = max(_code(ends[0]), first), min(_code(ends[1] or ends[0]), last)
        if low <= high:
            ranges += _spelled(low) + f"-{_spelled(high)}" * (low < high)
    if not (ranges or is_negated):
        raise _mistake(f"No character is in [{source:.60}].")
    return f"/[{'^' * is_negated}{ranges}]/" if ranges else _ANY_CHARACTER


def _repeat(source: str) -> str:
    counts = [*map(int, re.findall(r"\d+", source))]
    if counts != sorted(counts):
        raise _mistake(f"The counts in {source:.60} are in the wrong order.")
    return "".join(source.split())


def _tokens(word: str, specials: Mapping[str, SpecialToken]) -> str:
    name = word.removeprefix("!")
    if found := re.fullmatch(r"<\[(\d{1,9}(?:[,-]\d{1,9})*)\]>", name):
        ids = found[1]
    elif name in specials:
        ids = str(specials[name].id)
    else:
        raise _mistake(f"This model has no token {name}.")
    return f"<[{'^' * (name != word)}{ids}]>"


def _parse(source: str, specials: Mapping[str, SpecialToken]) -> dict[str, _Item]:
    rules: dict[str, _Item] = {}
    opened: list[_Item] = []  # the rule, then each group that has not been closed
    for found in _WORD.finditer(source):
        kind = found.lastgroup or ""
        word, items = found[kind], opened[-1].group[-1] if opened else None
        if kind == "blank":
            continue
        if kind == "rule" and len(opened) < 2:
            rules[word] = _Item(group=[[]])
            opened = [rules[word]]
        elif items is not None and kind in ("text", "set", "name"):
            items.append(
                _Item(name=word) if kind == "name" else _Item((_text if kind == "text" else _set)(word))
            )
        elif items is not None and kind == "token":
            items.append(_Item(_tokens(word, specials)))
        elif items and kind == "repeat":
            items[-1].repeats.append(_repeat(word))
        elif items is not None and word == ".":
            items.append(_Item(_ANY_CHARACTER))
        elif items is not None and word == "(":
            items.append(_Item(group=[[]]))
            opened.append(items[-1])
        elif opened and word == "|":
            opened[-1].group.append([])
        elif len(opened) > 1 and word == ")":
            opened.pop()
        else:
            line = source.count("\n", 0, found.start()) + 1
            raise _mistake(f"It is not GBNF at line {line}: {source[found.start() :][:30]!r}.")
    if len(opened) > 1:
        raise _mistake("A bracket is not closed.")
    return rules


@dataclass(frozen=True)
class _Written:
    lark: str
    is_regular: bool
    depth: int = 1
    copies: int = 1


_NOTHING = _Written('""', True)


class _Writer:
    def __init__(self, grammar: Grammar, rules: dict[str, _Item], *, splits_blanks: bool) -> None:
        self._splits_blanks = splits_blanks
        self.grammar = grammar
        self._rules = rules
        self._written: dict[str, _Written] = {}

    def rule(self, name: str) -> _Written:
        if name not in self._rules:
            raise _mistake(f"It has no rule {name:.60}.")
        if name not in self._written:
            # What meets this name while it is being written is recursive.
            self._written[name] = _Written(reserved := self.grammar.reserve(), False)
            body = self._item(self._rules[name])
            self.grammar.define(reserved, body.lark)
            self._written[name] = body if body.is_regular else replace(body, lark=reserved)
        return self._written[name]

    def _item(self, item: _Item) -> _Written:
        if item.group:
            written = self._joined(" | ", [self._sequence(items) for items in item.group])
        elif item.name:
            written = self.rule(item.name)
        else:
            written = _Written(item.pattern, is_regular=not item.pattern.startswith("<"))
        for repeat in item.repeats:
            count = max(map(int, re.findall(r"\d+", repeat)), default=1)
            if (copies := written.copies * max(count, 1)) > _MAX_COPIES:
                raise _mistake("It repeats too much.")
            is_split = self._splits_blanks and bool(_BLANKS.fullmatch(written.lark))
            written = replace(written, is_regular=written.is_regular and not is_split, copies=copies)
            written = self._joined("", [written], repeat) if count or repeat.endswith(",}") else _NOTHING
        return written

    def _sequence(self, items: list[_Item]) -> _Written:
        parts: list[_Written] = []
        for is_regular, run in itertools.groupby(map(self._item, items), lambda part: part.is_regular):
            alike = [*run]
            parts += [self._joined(" ", alike)] if is_regular else alike
        return self._joined(" ", parts) if parts else _NOTHING

    def _joined(self, separator: str, parts: list[_Written], repeat: str = "") -> _Written:
        if len(parts) == 1 and not repeat:
            return parts[0]
        if (depth := 1 + max(part.depth for part in parts)) > _DEEPEST:
            raise RecursionError
        body = separator.join(part.lark for part in parts) + repeat
        is_regular = all(part.is_regular for part in parts)
        name = self.grammar.terminal(body) if is_regular else self.grammar.rule(body)
        return _Written(name, is_regular, depth, max(part.copies for part in parts))


class Gbnf:
    def __init__(self, source: str, specials: Mapping[str, SpecialToken]) -> None:
        self._rules = _parse(source, specials)

    def rule(self, grammar: Grammar) -> str:
        """Adds its rules to the grammar, and returns the root."""
        try:
            # Where it takes several terminals, a run of blanks must not swallow a newline that has to follow.
            is_regular = _Writer(Grammar(), self._rules, splits_blanks=False).rule("root").is_regular
            return _Writer(grammar, self._rules, splits_blanks=not is_regular).rule("root").lark
        except RecursionError:
            raise _mistake("Its rules are nested too deeply.") from None
