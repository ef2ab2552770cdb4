"""The shape that most replies share: thinking between tags, then text, then calls.

A format states its syntax once. Both the grammar that holds a model to it and the parser that reads it
back come from that statement, so they cannot drift apart.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Literal

from appliance.chat.formats.arguments import Arguments, JsonArguments
from appliance.chat.formats.output import Output, Parsed
from appliance.chat.grammar.lark import ANY, GAP, Grammar, either, escape, lacking, literal, regex
from appliance.chat.grammar.schema import Document
from appliance.chat.scanner import CutOff, Scan, Scanner

MOST_CALLS = 16
NAME_CHARACTER = "[A-Za-z0-9_.:-]"

# Makes the rule that ends with an opener, which binds a reply to call. The flag lets text precede it.
Commit = Callable[[str, bool], str]


@dataclass(frozen=True)
class Expectation:
    """What one reply may hold."""

    tools: dict[str, Document] = field(default_factory=dict)
    calls: Literal["none", "auto", "required"] = "auto"
    parallel: bool = True
    answer: Document | None = None  # the schema that its text must follow
    thinking: Literal["off", "allowed", "open"] = "off"  # "open" when the prompt has begun it

    @property
    def may_call(self) -> bool:
        return bool(self.tools) and self.calls != "none"


class ReplyFormat:
    name: ClassVar[str]
    # Searched for in a template's rendering of a call to `probe`, to recognize the family.
    signature: ClassVar[str]
    think_open = "<think>"
    think_close = "</think>"
    # Every tag that the parser must see, since a vocabulary may call them control tokens.
    tags: tuple[str, ...] = ()

    # Calls are: opener, opening, then header, arguments and footer; more after `between`; then ending.
    # The opener is plain text and the others are patterns. NAME stands for the tool's.
    opener = ""
    opening = ""
    header = ""
    arguments: Arguments = JsonArguments()
    footer = ""
    between: str | None = None  # None where a turn holds one call
    ending = ""

    # For templates that do not list tools themselves.
    example = ""
    # Some templates refuse or misplace text that comes with calls.
    keeps_text_with_calls = True

    @property
    def markers(self) -> tuple[str, ...]:
        return self.think_open, self.think_close, *self.tags

    def opens_thinking(self, prompt: str) -> bool:
        return prompt.rstrip().endswith(self.think_open)

    def call_id(self, given: str) -> str:
        """The id to show the template for a call in the history."""
        return given

    def grammar(self, expected: Expectation) -> str:
        grammar = Grammar()
        thought = f"{ANY} {literal(self.think_close)}"
        if expected.thinking == "open":
            return grammar.text(f"{grammar.rule(thought, lazy=True)} {self._body(grammar, expected)}")
        if expected.thinking == "off" and (expected.answer or expected.calls == "required"):
            return grammar.text(self._body(grammar, expected, gap=""))  # so that its start is forced
        begun = f"{GAP} {literal(self.think_open)}"
        whole_thought = grammar.rule(f"{begun} {thought}", lazy=True)
        direct = self._body(grammar, expected, unless=f" & ~({begun} {ANY})")
        return grammar.text(f"{whole_thought} {self._body(grammar, expected)} | {direct}")

    def _body(self, grammar: Grammar, expected: Expectation, unless: str = "", gap: str = GAP) -> str:
        """`unless` keeps a call that is only mentioned in the thinking from starting the grammar."""
        free = expected.calls != "required" and not expected.answer
        options = []
        if expected.may_call:
            lead = ANY if free else gap

            def commit(opener: str, anywhere: bool) -> str:
                return grammar.rule(f"({lead if anywhere else gap} {opener}){unless}", lazy=True)

            options += self.call_rules(grammar, expected, commit)
        if free:
            text = lacking(self.opener) if expected.calls == "none" and self.opener else ANY
            options.append(f"{grammar.terminal(text)}?")
        elif expected.answer and expected.calls != "required":
            options.append(f"{gap} {grammar.json(expected.answer)}")
        return grammar.rule(" | ".join(options))

    def call_rules(self, grammar: Grammar, expected: Expectation, commit: Commit) -> list[str]:
        call = grammar.rule(
            either(
                [
                    f"{self._header_for(name)} {self.arguments.rule(grammar, document)}"
                    for name, document in expected.tools.items()
                ]
            )
            + f" {regex(self.footer)}"
        )
        more = ""
        if self.between is not None and expected.parallel:
            more = f"({regex(self.between)} {call}){{0,{MOST_CALLS - 1}}}"
            more += "" if self.ending else f" {GAP}"  # or a stray newline would force another call
        return [
            f"{commit(literal(self.opener), True)} {regex(self.opening)} {call} {more} {regex(self.ending)}"
        ]

    def _header_for(self, name: str) -> str:
        return regex(self.header.replace("NAME", escape(name)))

    def parse(self, scanner: Scanner, output: Output, expected: Expectation) -> Scan[None]:
        thinking = expected.thinking == "open"
        while True:
            if thinking:
                output.begin("reasoning")
                yield from scanner.copy_until([self.think_close], output.reasoning)
                output.begin("text")
            leading, anywhere = self.openers(expected) if expected.may_call else ((), ())
            marker = yield from scanner.accept([self.think_open, *leading, *anywhere])
            if expected.answer and marker is None:  # a tag inside JSON is just text
                output.begin("text")
                yield from scanner.copy_until([], output.text)
            marker = marker or (yield from self._copy_text(scanner, output, anywhere))
            if marker is None:
                return
            if not (thinking := marker == self.think_open):
                output.begin("calls")
                yield from self.read_calls(scanner, output, expected, marker)
                return

    def _copy_text(self, scanner: Scanner, output: Output, openers: Sequence[str]) -> Scan[str | None]:
        while True:
            marker = yield from scanner.copy_until([self.think_open, *openers], output.text)
            if marker != self.think_open or output.at_line_start:
                return marker
            output.text(self.think_open)  # in the middle of a line, the model is writing about the tag

    def openers(self, expected: Expectation) -> tuple[Sequence[str], Sequence[str]]:
        """Those that count only at the start of the text, and those that count anywhere."""
        return (), (self.opener,)

    def read_calls(self, scanner: Scanner, output: Output, expected: Expectation, opener: str) -> Scan[None]:
        # The look-ahead waits for the end of a name that nothing else in the header follows.
        header = self.header.replace("NAME", f"(?P<name>{NAME_CHARACTER}++)(?=.)")
        yield from scanner.match(self.opening)
        while True:
            name = (yield from scanner.match(header))["name"]
            arguments = yield from self.arguments.read(scanner, expected.tools[name])
            yield from scanner.match(self.footer)
            output.call(name, arguments)
            yield from scanner.match(self.between or "")


class ReplyParser:
    """Feeds one reply's text to its format."""

    def __init__(self, reply_format: ReplyFormat, expected: Expectation) -> None:
        self._scanner = Scanner()
        self.output = Output(expected.may_call)
        self._parser = reply_format.parse(self._scanner, self.output, expected)

    def feed(self, text: str, *, last: bool = False) -> list[Parsed]:
        with contextlib.suppress(CutOff):  # half a call is no call
            self._scanner.feed(text, self._parser, last=last)
        if last:
            self.output.finish()
        events, self.output.events = self.output.events, []
        return events
