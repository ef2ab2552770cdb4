"""The shape that most replies share: thinking between tags, then text, then calls.

A format states its syntax once. Both the grammar that holds a model to it and the parser that reads it
back come from that statement, so they cannot drift apart.
"""

import contextlib
import re
from dataclasses import dataclass, field
from typing import ClassVar, Literal

from appliance.chat.formats.arguments import JSON_CLOSERS, Arguments, JsonArguments
from appliance.chat.formats.output import Output, Parsed
from appliance.chat.formats.scanner import BLANKS, CutOff, Scan, Scanner
from appliance.chat.grammar.gbnf import Gbnf
from appliance.chat.grammar.lark import ANY, GAP, SPACE, Grammar, either, escape, lacking, literal, regex
from appliance.chat.grammar.schema import Document

MAX_CALLS = 16
NAME_CHARACTER = "[A-Za-z0-9_./:-]"
_NOT_NAME = NAME_CHARACTER.replace("[", "[^")

# The two characters before a tag tell whether the model is only writing about it.
_QUOTE = "[`\"']"
QUOTED = rf"[ \n(*]{_QUOTE}"
_MENTIONED = f"({QUOTED}|[A-Za-z0-9,] )"  # thinking also names its calls in mid-sentence
_FENCE = "```json"


@dataclass(frozen=True)
class Expectation:
    """What one reply may hold."""

    tools: dict[str, Document] = field(default_factory=dict)
    calls: Literal["none", "auto", "required"] = "auto"
    parallel: bool = True
    answer: Document | None = None  # the schema that its text must follow
    thinking: Literal["off", "allowed", "open"] = "off"  # "open" when the prompt has begun it
    gbnf: Gbnf | None = None  # in place of `answer`
    may_misname: bool = False  # a name that no tool has then ends the reply, instead of being steered to one

    @property
    def may_call(self) -> bool:
        return bool(self.tools) and self.calls != "none"

    @property
    def free(self) -> bool:
        """Whether any text will do."""
        return self.calls != "required" and not self.answer and not self.gbnf


class ReplyFormat:
    name: ClassVar[str]
    # Searched for in a template's rendering of a call to `probe`, to recognize the family.
    signature: ClassVar[str]
    think_open = "<think>"
    think_close = "</think>"
    other_thinking: tuple[tuple[str, str], ...] = ()  # more such pairs, which only a prompt opens
    # Some models put their text between tags. These count only at its start and its end.
    text_openers: tuple[str, ...] = ()
    text_close = ""
    # Never text, so left out of it. If `think_close` is one, thinking may begin anywhere.
    stray: tuple[str, ...] = ()
    # Every other tag that the parser must see, since a vocabulary may call them control tokens.
    tags: tuple[str, ...] = ()

    # Calls are: opener, opening, then header, arguments and footer; more after `between`; then ending.
    # The opener is plain text and the others are patterns. NAME stands for the tool's.
    opener = ""
    opening = ""
    header = ""
    arguments: Arguments = JsonArguments()
    footer = ""
    between: str | None = None  # None where calls make no list
    ending = ""
    repeats_opener = False  # then each call stands by itself, and nothing marks the last
    # For a call without its opener, both plain text: a start of the header that counts anywhere in the
    # text, and whole headers that count only at its start.
    header_start = ""
    bare_headers: tuple[str, ...] = ()

    # For templates that do not list tools themselves.
    example = ""
    # For templates that leave calls out of the history: Jinja that writes `calls`.
    calls_template = ""
    # Some templates refuse or misplace text that comes with calls.
    keeps_text_with_calls = True

    @property
    def markers(self) -> tuple[str, ...]:
        around = *self._think_opens, *self._think_closes, *self.text_openers, self.text_close
        return *filter(None, around), *self.stray, *self.tags

    @property
    def closers(self) -> tuple[str, ...]:
        """For a model that wants to end: see `Matcher`."""
        ending = re.sub(r"\\(.)", r"\1", self.ending.replace(SPACE, ""))
        return self.think_close, *self.arguments.closers, *filter(None, [ending]), *JSON_CLOSERS

    @property
    def _think_opens(self) -> tuple[str, ...]:
        return self.think_open, *(tag for tag, _ in self.other_thinking)

    @property
    def _think_closes(self) -> tuple[str, ...]:
        return self.think_close, *(tag for _, tag in self.other_thinking)

    def opens_thinking(self, prompt: str) -> bool:
        return prompt.rstrip().endswith(self._think_opens)

    def call_id(self, given: str) -> str:
        """The id to show the template for a call in the history."""
        return given

    def _openers(self, expected: Expectation) -> list[str]:
        openers = (self.opener, self.header_start if expected.free else "")
        return [opener for opener in openers if opener and expected.may_call]

    def _bare_headers(self, expected: Expectation) -> dict[str, str]:
        """Each with the tool that it names."""
        if not expected.may_call or (self.opener and not expected.free):
            return {}
        return {text.replace("NAME", name): name for name in expected.tools for text in self.bare_headers}

    def _answer_openers(self, expected: Expectation) -> list[str]:
        """A fence is left out only where the answer's start can be forced."""
        return [*self.text_openers, *([] if expected.thinking == "off" else [_FENCE])]

    def grammar(self, expected: Expectation) -> str:
        grammar = Grammar()
        calls = self._calls(grammar, expected) if expected.may_call else {}
        if expected.thinking == "off" and not expected.free:
            return grammar.text(self._body(grammar, expected, calls, gap=""))  # so that its start is forced
        gap = regex(f"[{escape(BLANKS)}]+") + "?" if expected.free else GAP
        begun = "" if expected.thinking == "open" else f"{gap} {literal(self.think_open)}"
        closed = either([_through(tag, QUOTED) for tag in self._think_closes])
        thought = grammar.rule(f"{begun} {closed}", lazy=True)
        options = [f"{thought} {self._body(grammar, expected, calls, gap)}"]
        if self.opener in calls:
            unclosed = grammar.rule(f"{begun} {_through(self.opener, _MENTIONED)}", lazy=True)
            options.append(f"{unclosed} {calls[self.opener]}")
        if begun:
            options.append(self._body(grammar, expected, calls, gap, unless=f" & ~({begun} {ANY})"))
        elif expected.free:
            options.append(f"{grammar.terminal(ANY)}?")  # it may end while it thinks
        return grammar.text(" | ".join(options))

    def _body(
        self, grammar: Grammar, expected: Expectation, calls: dict[str, str], gap: str, unless: str = ""
    ) -> str:
        """`unless` keeps a call that is only mentioned in the thinking from starting the grammar."""
        options = self._bare_calls(grammar, expected, calls, gap)
        for opener in self._openers(expected):
            lead = _through(opener, QUOTED) if expected.free else f"({gap} {literal(opener)})"
            options.append(f"{grammar.rule(lead + unless, lazy=True)} {calls[opener]}")
        if expected.free:
            text = lacking(self.opener) if expected.calls == "none" and self.opener else ANY
            options.append(f"{grammar.terminal(text)}?")
        elif expected.gbnf:
            options.append(f"{gap} {expected.gbnf.rule(grammar)}")
        elif expected.answer and expected.calls != "required":
            leads = [regex(SPACE + escape(opener) + SPACE) for opener in self._answer_openers(expected)]
            options += [f"{lead} {grammar.json(expected.answer)}" for lead in (gap, *leads)]
        return grammar.rule(" | ".join(options))

    def _bare_calls(
        self, grammar: Grammar, expected: Expectation, calls: dict[str, str], gap: str
    ) -> list[str]:
        headers: dict[str, list[str]] = {}
        for text in self._bare_headers(expected):
            headers.setdefault(calls[text], []).append(literal(text))
        return [
            f"{grammar.rule(f'{gap} {either(texts)}', lazy=True)} {rest}" for rest, texts in headers.items()
        ]

    def _calls(self, grammar: Grammar, expected: Expectation) -> dict[str, str]:
        """For each text that begins the calls, the rule for the rest of the reply."""
        bodies = {
            name: f"{self.arguments.rule(grammar, document)} {regex(self.footer)}"
            for name, document in expected.tools.items()
        }

        def call(header: str) -> str:
            """The start stands once: the lexer cannot follow hundreds of terminals that begin alike."""
            before, _, after = header.partition("NAME")
            named = " | ".join(f"{regex(escape(name) + after)} {body}" for name, body in bodies.items())
            return f"{regex(before)} {grammar.rule(named)}"

        def misnamed(header: str) -> str:
            names = regex(f"({'|'.join(map(escape, expected.tools))})")
            name = grammar.terminal(f"{regex(NAME_CHARACTER + '{1,128}')} & ~{names}")
            return f"{regex(header.partition('NAME')[0])} {name} {regex(_NOT_NAME + '(?s:.*)')}"

        rest, leads = regex(self.ending), {}
        if self.repeats_opener and expected.parallel:
            # Any text may follow. A model that could only call or end would call, when it meant to talk.
            rest = f"{grammar.terminal(ANY)}?"
            leads = {
                grammar.rule(_through(opener, QUOTED), lazy=True): self._header_after(opener)
                for opener in self._openers(expected)
            }
        elif self.between is not None and expected.parallel:
            leads = {regex(self.between): self.header}
        if leads:
            again = either([f"{lead} {call(header)}" for lead, header in leads.items()])
            wrong = [f"{lead} {misnamed(header)}" for lead, header in leads.items() if expected.may_misname]
            rest = grammar.rule(f"{again}{{0,{MAX_CALLS - 1}}} {either([rest, *wrong])}")
        calls = {text: f"{bodies[name]} {rest}" for text, name in self._bare_headers(expected).items()}
        for opener in self._openers(expected):
            calls[opener] = f"{call(header := self._header_after(opener))} {rest}"
            if expected.may_misname:
                calls[opener] = either([calls[opener], misnamed(header)])
        return calls

    def _header_after(self, opener: str) -> str:
        if opener == self.opener:
            return self.opening + self.header
        return self.header.partition(escape(opener))[2]

    def parse(self, scanner: Scanner, output: Output, expected: Expectation) -> Scan[None]:
        openers, bare = self._openers(expected), self._bare_headers(expected)
        found = None
        if expected.gbnf and expected.thinking == "off":  # whatever tags it spells
            yield from scanner.copy_until([], output.verbatim)
            return
        if expected.thinking == "open" or (yield from scanner.accept([self.think_open])):
            scanner.recent = "\n"  # as in the grammar, a part cannot see what came before it
            ends = {self.opener: _MENTIONED} if self.opener in openers else {}
            found = yield from self._read_thought(scanner, output, ends)
            scanner.recent = "\n"
        found = found or (yield from scanner.accept([*openers, *bare]))
        found = found or (yield from self._read_text(scanner, output, expected))
        if not found:
            return
        output.begin("calls")
        name = bare.get(found) or (yield from read_name(scanner, self._header_after(found), expected))
        while name in expected.tools:
            arguments = yield from self.arguments.read(scanner, expected.tools[name])
            yield from scanner.match(self.footer)
            output.call(name, arguments)
            if self.between is not None:
                header = self.between + self.header
            elif not self.repeats_opener:
                return
            elif output.calls < MAX_CALLS and (found := (yield from scanner.accept(openers))):
                header = self._header_after(found)
            else:
                output.is_over = True
                return
            name = yield from read_name(scanner, header, expected)
        output.is_over, output.misnamed = True, name

    def _read_thought(self, scanner: Scanner, output: Output, openers: dict[str, str]) -> Scan[str | None]:
        """Returns the opener, if one ended it."""
        output.begin("reasoning")
        closes = dict.fromkeys(self._think_closes, QUOTED)
        tag = yield from scanner.copy_until_tag(closes | openers, output.reasoning)
        if tag in closes:
            output.begin("text")
        return tag if tag in openers else None

    def _read_text(self, scanner: Scanner, output: Output, expected: Expectation) -> Scan[str | None]:
        """Returns the opener, if one ended it."""
        if expected.answer or expected.gbnf:  # a tag inside it is just text
            yield from scanner.accept(self._answer_openers(expected) if expected.answer else [])
            output.begin("text")
            return (yield from scanner.copy_until([], output.text))
        if (yield from scanner.accept([self.think_close, *self.text_openers])):
            output.begin("text")
        openers = dict.fromkeys(self._openers(expected), QUOTED)
        last, after_last = re.findall("(.[^>]*>?|)(.*)", self.text_close, re.DOTALL)[0]
        tags = dict.fromkeys(filter(None, [self.think_open, last, *self.stray]), QUOTED) | openers
        while (tag := (yield from scanner.copy_until_tag(tags, output.text))) and tag not in openers:
            if tag == last and (yield from scanner.ends_within(after_last)):
                return None
            if tag == self.think_open and self._thinks_again(output, expected):
                if opener := (yield from self._read_thought(scanner, output, openers)):
                    return opener
            elif tag not in self.stray:
                output.text(tag)
        return tag

    def _thinks_again(self, output: Output, expected: Expectation) -> bool:
        """Otherwise the model is writing about the tag."""
        return self.think_close in self.stray or (expected.thinking != "off" and output.at_prose_line_start)


def _through(tag: str, passed_over: str) -> str:
    """A terminal for text that ends in the tag: `Scanner.copy_until_tag`, for a grammar."""
    before = f"({ANY} {regex(passed_over)} | {regex(_QUOTE)})"
    return f"(({ANY} {literal(tag)}) & ~({before} {literal(tag)}))"


def naming(header: str, expected: Expectation) -> str:
    """The header as a pattern that captures the name of any of the tools."""
    return header.replace("NAME", f"(?P<name>{'|'.join(map(re.escape, expected.tools)) or '(?!)'})")


def read_name(scanner: Scanner, header: str, expected: Expectation) -> Scan[str]:
    if expected.may_misname:
        ahead = f"(?={header.partition('NAME')[0]}(?P<name>{NAME_CHARACTER}+){_NOT_NAME})"
        if (name := str((yield from scanner.match(ahead))["name"])) not in expected.tools:
            return name
    whole_name = f"(?=.)(?!{NAME_CHARACTER})" if header.endswith("NAME") else ""
    return str((yield from scanner.match(naming(header, expected) + whole_name))["name"])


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
