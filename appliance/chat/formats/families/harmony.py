"""gpt-oss and its relatives: a reply is several messages, each with a header that says what it is."""

import re

from appliance.chat.formats.output import Output
from appliance.chat.formats.reply_format import MAX_CALLS, Expectation, ReplyFormat, naming
from appliance.chat.formats.scanner import Scan, Scanner
from appliance.chat.formats.tagged import TaggedArguments
from appliance.chat.grammar.lark import ANY, SPACE, Grammar, either, escape, literal, regex

_CHANNEL, _MESSAGE, _START = "<|channel|>", "<|message|>", "<|start|>"
_ON = escape(_CHANNEL) + " ?"
_DETOUR = f"(commentary to=assistant{_ON})?"  # which gpt-oss sometimes writes, to no effect
_TYPE = r"( ?<\|constrain\|> {0,2}| )"


class Harmony(ReplyFormat):
    name = "harmony"
    signature = r"to=functions\.probe"
    think_open = f"{_CHANNEL}analysis{_MESSAGE}"
    think_close = "<|end|>"  # ends any message
    text_close = "<|return|>"
    tags: tuple[str, ...] = (_CHANNEL, _MESSAGE, _START, "<|constrain|>")
    keeps_text_with_calls = False

    # Patterns for the headers, up to <|message|>.
    thought_header = f"{_ON}{_DETOUR}analysis"
    aside_header = f"{_ON}commentary"
    answer_header = f"{_ON}{_DETOUR}final({_TYPE}[a-z]{{1,12}})?"
    call_headers: tuple[str, ...] = (
        rf" to=functions\.NAME{_ON}(commentary|analysis)({_TYPE}json)?",
        rf"{_ON}(commentary|analysis) to=functions\.NAME({_TYPE}json)?",
    )
    before_arguments = ""  # a pattern, after <|message|>

    def grammar(self, expected: Expectation) -> str:
        grammar = Grammar()
        arguments = {
            name: self.arguments.rule(grammar, document)
            for name, document in (expected.tools.items() if expected.may_call else ())
        }
        sender = regex(f"{escape(_START)} ?assistant")

        def message(kinds: list[tuple[str, str]], begun: str = "") -> str:
            """Any of these headers with its rest, but for the part of the header that is already `begun`."""
            return grammar.rule(
                " | ".join(
                    f"{regex(header.removeprefix(begun) + escape(_MESSAGE))} {rest}"
                    for header, rest in kinds
                    if header.startswith(begun)
                )
            )

        def calls(then: str) -> list[tuple[str, str]]:
            lead = self.before_arguments
            return [
                (
                    header.replace("NAME", escape(name)),
                    f"{regex(lead.replace('NAME', escape(name)))} {rule} {then}",
                )
                for name, rule in arguments.items()
                for header in self.call_headers
            ]

        def text(then: list[tuple[str, str]]) -> str:
            """The next header ends a message too, since the model may leave out the end tag."""
            ends = {
                self.think_close: f"({sender} {message(then)}){'?' * expected.free}",
                _START: f"/ ?assistant/ {message(then)}",
            }
            if _CHANNEL in self.tags:
                ends[_CHANNEL] = message(then, escape(_CHANNEL))
            options = [f"{grammar.rule(f'{ANY} {literal(tag)}', lazy=True)} {ends[tag]}" for tag in ends]
            return " | ".join(options + [f"{grammar.terminal(ANY)}?"] * expected.free)

        more = ""
        if arguments and self.between and expected.parallel:
            then = f"{regex(self.between)} {sender}"
            talk = message([(header, "") for header in self._text_headers])  # which ends the reply
            more = (
                f"({then} {message(calls(''))}){{0,{MAX_CALLS - 1}}} ({regex(self.between)} | {then} {talk})?"
            )
        kinds = calls(more)
        if expected.free:
            any_text = grammar.reserve()
            kinds += [(header, any_text) for header in self._text_headers]
            grammar.define(any_text, text(kinds))
            return grammar.text(message(kinds))
        if expected.gbnf:
            kinds.append((self.answer_header, expected.gbnf.rule(grammar)))
        elif expected.answer and expected.calls != "required":
            kinds.append((self.answer_header, f'" "? {grammar.json(expected.answer)}'))
        elif not expected.answer:
            kinds = [*kinds, (self.aside_header, either([text(kinds)]))]
        # It thinks whether asked to or not, but only once.
        return grammar.text(message([*kinds, (self.thought_header, either([text(kinds)]))]))

    @property
    def _text_headers(self) -> tuple[str, ...]:
        return self.thought_header, self.answer_header, self.aside_header

    def parse(self, scanner: Scanner, output: Output, expected: Expectation) -> Scan[None]:
        is_bound = expected.answer or expected.gbnf
        begun = yield from scanner.accept(["to=", "<|"])
        if begun is None:  # no header comes after a prefill
            begun = yield from self._read_message(scanner, output, expected.thinking == "open")
        while begun is not None:
            output.begin("calls")  # a header is neither text nor thinking
            header = " " + begun + (yield from scanner.read_until(_MESSAGE))
            if name := self._called(header, expected):
                yield from scanner.match(self.before_arguments.replace("NAME", re.escape(name)))
                output.call(name, (yield from self.arguments.read(scanner, expected.tools[name])))
                begun = ""
            elif "to=" in re.sub("|".join(self._text_headers), "", header):  # a tool that nobody offered
                begun = yield from scanner.copy_until([self.think_close], lambda _: None)
            elif (thinking := bool(re.search(self.thought_header, header))) or not is_bound:
                output.begin("reasoning" if thinking else "text")
                begun = yield from self._read_message(scanner, output, thinking)
            else:  # a tag inside the answer is just text
                output.begin("text")
                begun = yield from scanner.copy_until([], output.verbatim if expected.gbnf else output.text)

    def _called(self, header: str, expected: Expectation) -> str | None:
        found = (re.search(naming(pattern, expected) + "$", header) for pattern in self.call_headers)
        return next((match["name"] for match in found if match and expected.may_call), None)

    def _read_message(self, scanner: Scanner, output: Output, thinking: bool) -> Scan[str | None]:
        ends = [self.think_close, _START, *({_CHANNEL} & {*self.tags}), self.text_close]
        end = yield from scanner.copy_until(ends, output.reasoning if thinking else output.text)
        return None if end == self.text_close else end


class LlmJp(Harmony):
    """Its tokenizer puts a space after each tag, which the patterns above allow."""

    name = "llm-jp"
    signature = r"to=functions\.probe<\|channel\|>commentary <\|constrain\|> json"
    between = escape(Harmony.think_close)


class Muse(Harmony):
    name = "muse"
    signature = r"to=probe<\|message\|><atem:function_calls>"
    think_open = f"to=self{_MESSAGE}"
    think_close = "<|eom|>"
    text_close = "<|eot|>"
    tags = (_MESSAGE, _START)
    thought_header, aside_header, answer_header = " to=self", " to=commentary", " to=user"
    call_headers = (" to=NAME",)
    before_arguments = f'<atem:function_calls>{SPACE}<atem:invoke name="NAME">'
    arguments = TaggedArguments(
        '<atem:parameter name="', '">', "</atem:parameter>", ("</atem:invoke>", "</atem:function_calls>")
    )
    between = escape(think_close)
