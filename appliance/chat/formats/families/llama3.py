"""Llama 3.1 to 3.3: a reply that is one JSON object, with no tag to announce it."""

from appliance.chat.formats.reply_format import Expectation, ReplyFormat
from appliance.chat.grammar.lark import Grammar

_PYTHON_TAG = "<|python_tag|>"


class Llama3(ReplyFormat):
    name = "llama3"
    signature = r'<\|end_header_id\|>\s*\{"name": "probe", "parameters"'
    tags = (_PYTHON_TAG,)
    # Long enough that an answer which merely is JSON stays an answer.
    bare_headers = tuple(
        f'{tag}{{{kind}"name": "NAME", "{key}":'.replace(" ", space)
        for tag in ("", _PYTHON_TAG)
        for kind in ("", '"type": "function", ')
        for key in ("parameters", "arguments")
        for space in (" ", "")
    )
    footer = r"\}"
    example = '{"name": "NAME", "parameters": ARGUMENTS}'

    def _bare_calls(
        self, grammar: Grammar, expected: Expectation, calls: dict[str, str], gap: str
    ) -> list[str]:
        if not (expected.answer and expected.may_call):
            return super()._bare_calls(grammar, expected, calls, gap)
        rules = []  # the answer begins as a call does, and only the JSON lexer can keep both open
        for name, document in expected.tools.items():
            properties = {"name": {"const": name}, "parameters": document.root}
            call = {"type": "object", "properties": properties, "required": list(properties)}
            rules.append(f"{gap} {grammar.json(document, call | {'additionalProperties': False})}")
        return rules


class Functionary(ReplyFormat):
    """V3.1, which is the other syntax that Llama 3.1 was taught."""

    name = "functionary"
    signature = r'<function=probe>\{"key"'
    opener = "<function="
    header = "NAME>"
    footer = "</function>"
    repeats_opener = True
    example = "<function=NAME>ARGUMENTS</function>"
