"""Llama 3.1 to 3.3: a reply that is one JSON object, with no tag to announce it."""

from collections.abc import Sequence

from appliance.chat.formats.base import Commit, Expectation, ReplyFormat
from appliance.chat.formats.output import Output
from appliance.chat.grammar.lark import GAP, Grammar, either, literal
from appliance.chat.scanner import Scan, Scanner

_PYTHON_TAG = "<|python_tag|>"


def _beginnings(name: str) -> list[str]:
    """Long enough that an answer which merely is JSON stays an answer."""
    return [
        f'{tag}{{{kind}"name": "{name}", "{key}":'
        for tag in ("", _PYTHON_TAG)
        for kind in ("", '"type": "function", ')
        for key in ("parameters", "arguments")
    ]


class Llama3(ReplyFormat):
    name = "llama3"
    signature = r'<\|end_header_id\|>\s*\{"name": "probe", "parameters"'
    tags = (_PYTHON_TAG,)
    example = '{"name": "NAME", "parameters": ARGUMENTS}'

    def call_rules(self, grammar: Grammar, expected: Expectation, commit: Commit) -> list[str]:
        rules = []
        for name, document in expected.tools.items():
            if expected.answer:  # it begins as a call does, and only the JSON lexer can keep both open
                properties = {"name": {"const": name}, "parameters": document.root}
                call = {"type": "object", "properties": properties, "required": list(properties)}
                rules.append(f"{GAP} {grammar.json(document, call | {'additionalProperties': False})}")
            else:
                opener = commit(either([literal(beginning) for beginning in _beginnings(name)]), False)
                rules.append(f'{opener} {self.arguments.rule(grammar, document)} "}}"')
        return rules

    def openers(self, expected: Expectation) -> tuple[Sequence[str], Sequence[str]]:
        return [beginning for name in expected.tools for beginning in _beginnings(name)], ()

    def read_calls(self, scanner: Scanner, output: Output, expected: Expectation, opener: str) -> Scan[None]:
        name = next(name for name in expected.tools if opener in _beginnings(name))
        output.call(name, (yield from self.arguments.read(scanner, expected.tools[name])))
