"""JSON between tags: Hermes, Qwen2.5 and Qwen3, and what we teach a model whose template has no tools."""

from appliance.chat.formats.reply_format import ReplyFormat
from appliance.chat.grammar.lark import SPACE


class Hermes(ReplyFormat):
    name = "hermes"
    # A call, or else the instruction that comes with the tools: SmolLM3's template writes no calls.
    signature = r'<tool_call>\s*\{"name": ("probe"|<function-name>), "arguments"'
    tags = ("<tool_call>", "</tool_call>")
    opener = "<tool_call>"
    header = rf'{SPACE}\{{"name": ?"NAME", ?"arguments":'
    footer = rf"\}}{SPACE}</tool_call>"
    repeats_opener = True
    bare_headers = ('{"name": "NAME", "arguments":', '{"name":"NAME","arguments":')
    example = '<tool_call>\n{"name": "NAME", "arguments": ARGUMENTS}\n</tool_call>'


class Generic(Hermes):
    name = "generic"
    signature = ""
    # Nothing is left to choose, so a model that never learned the format spends no steps on it.
    header = r'\n\{"name": "NAME", "arguments":'
    footer = r"\}\n</tool_call>"
