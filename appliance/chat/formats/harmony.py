"""gpt-oss: a reply is several messages, each on a channel."""

import re

from appliance.chat.formats.base import NAME_CHARACTER, Expectation, ReplyFormat
from appliance.chat.formats.output import Output
from appliance.chat.grammar.lark import ANY, Grammar, either, escape, literal, regex
from appliance.chat.scanner import Scan, Scanner

_CHANNEL, _MESSAGE, _END, _START = "<|channel|>", "<|message|>", "<|end|>", "<|start|>"
_JSON = r"( ?<\|constrain\|>json| json)?"


class Harmony(ReplyFormat):
    name = "harmony"
    signature = r"to=functions\.probe"
    tags = (_CHANNEL, _MESSAGE, _END, _START, "<|constrain|>")
    keeps_text_with_calls = False

    def grammar(self, expected: Expectation) -> str:
        grammar = Grammar()

        def aside(channel: str) -> str:
            start = literal(f"{_CHANNEL}{channel}{_MESSAGE}")
            text = grammar.rule(f"{ANY} {literal(_END)}", lazy=True)
            return f"({start} {text} {literal(_START + 'assistant')})?"

        options = []
        if expected.may_call:
            calls = [
                f"{self._header_for(name)} {self.arguments.rule(grammar, document)}"
                for name, document in expected.tools.items()
            ]
            options.append(f"{'' if expected.answer else aside('commentary')} {either(calls)}")
        if expected.calls != "required":
            answer = grammar.json(expected.answer) if expected.answer else f"{grammar.terminal(ANY)}?"
            options.append(f"{regex(escape(_CHANNEL) + 'final' + _JSON + escape(_MESSAGE))} {answer}")
        return grammar.text(f"{aside('analysis')} {either(options)}")  # it thinks whether asked to or not

    def _header_for(self, name: str) -> str:
        recipient, channel = escape(f" to=functions.{name}"), escape(_CHANNEL) + "(commentary|analysis)"
        return regex(f"({recipient}{channel}|{channel}{recipient}){_JSON}{escape(_MESSAGE)}")

    def parse(self, scanner: Scanner, output: Output, expected: Expectation) -> Scan[None]:
        while True:
            output.begin("calls")  # a header is neither text nor thinking
            header = yield from scanner.read_until(_MESSAGE)
            recipient = re.search(rf"to=functions\.({NAME_CHARACTER}+)", header)
            if recipient and recipient[1] in expected.tools:
                output.call(
                    recipient[1], (yield from self.arguments.read(scanner, expected.tools[recipient[1]]))
                )
                return
            thinking = f"{_CHANNEL}analysis" in header
            output.begin("reasoning" if thinking else "text")
            ends = [] if expected.answer and not thinking else [_END]
            if not (yield from scanner.copy_until(ends, output.reasoning if thinking else output.text)):
                return
