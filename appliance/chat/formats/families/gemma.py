"""Gemma 4: arguments like JSON, but with bare keys and a token for a quote."""

import re

from appliance.chat.conversation import Schema
from appliance.chat.formats.arguments import quoted
from appliance.chat.formats.literals import BARE_KEY, Notation, ValueRules
from appliance.chat.formats.reply_format import ReplyFormat
from appliance.chat.formats.scanner import Scan, Scanner
from appliance.chat.grammar.bare_text import BareText
from appliance.chat.grammar.lark import Grammar, either, literal, regex
from appliance.chat.grammar.schema import Document

_QUOTE = '<|"|>'


class _GemmaNotation(Notation):
    closers = (_QUOTE,)
    quotes = (_QUOTE, *Notation.quotes)
    comma = '","'

    def string(self, grammar: Grammar, document: Document, schema: Schema, terminal: str) -> str:
        text = grammar.rule(f"{BareText(terminal, False).before(_QUOTE)} {literal(_QUOTE)}", lazy=True)
        return f"{literal(_QUOTE)} {text}"

    def key(self, name: str | None) -> str:
        if name is None:
            return regex(BARE_KEY + ":")
        spellings = [name] if re.fullmatch(r"(?!\s)[^{}\[\](),:='\"]+(?<!\s)", name) else []
        if not name.isidentifier():  # the template leaves these bare too, but the model may quote them
            spellings += [quoted(name), *([] if _QUOTE in name else [_QUOTE + name + _QUOTE])]
            spellings += [repr(name)] if name.isprintable() else []
        return either([literal(spelling + ":") for spelling in spellings])

    def read_string(self, scanner: Scanner, quote: str) -> Scan[str]:
        return scanner.read_until(quote) if quote == _QUOTE else super().read_string(scanner, quote)


class GemmaArguments:
    _notation = _GemmaNotation()
    closers = _notation.closers

    def rule(self, grammar: Grammar, document: Document) -> str:
        return ValueRules(self._notation, grammar, document).value(document.root)

    def read(self, scanner: Scanner, document: Document) -> Scan[str]:
        return self._notation.read(scanner)


class Gemma4(ReplyFormat):
    name = "gemma4"
    signature = r"<\|tool_call>call:probe"
    think_open = "<|channel>thought"
    think_close = "<channel|>"
    stray = ("<|channel>", think_close)
    tags = ("<|tool_call>", "<tool_call|>", _QUOTE)
    opener = "<|tool_call>"
    header = "call:NAME"
    arguments = GemmaArguments()
    footer = r"<tool_call\|>"
    repeats_opener = True
    example = f"<|tool_call>call:NAME{{KEY:{_QUOTE}VALUE{_QUOTE}}}<tool_call|>"
    keeps_text_with_calls = False
