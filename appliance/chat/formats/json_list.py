"""Families that write their calls as one JSON list."""

from appliance.chat.formats.reply_format import ReplyFormat
from appliance.chat.grammar.lark import SPACE

_INDENT = r"[ \n]{0,8}"


class JsonList(ReplyFormat):
    opening = rf"{SPACE}\["
    header = rf'{_INDENT}\{{"name": ?"NAME", ?"arguments":'
    footer = r"\}"
    between = ","
    ending = rf"{SPACE}\]"


class Granite(JsonList):
    """3.1 to 3.3. Granite 4 writes as Hermes does."""

    name = "granite"
    signature = r"<\|start_of_role\|>(available_)?tools<\|end_of_role\|>"
    text_openers = ("<response>",)
    text_close = "</response>"
    tags = ("<|tool_call|>",)
    opener = "<|tool_call|>"
    example = '<|tool_call|>[{"name": "NAME", "arguments": ARGUMENTS}]'
    calls_template = opener + "{{ calls | tojson }}"


class Nemotron(JsonList):
    """Nano v2. Nemotron 3 writes as Qwen3.5 does."""

    name = "nemotron"
    signature = r'<TOOLCALL>\[\{"name": "probe"'
    tags = ("<TOOLCALL>", "</TOOLCALL>")
    opener = "<TOOLCALL>"
    ending = JsonList.ending + "</TOOLCALL>"
    example = '<TOOLCALL>[{"name": "NAME", "arguments": ARGUMENTS}]</TOOLCALL>'


class Cohere(JsonList):
    """Command R7B, Command A and later."""

    name = "cohere"
    signature = r'<\|START_ACTION\|>\[\s*\{"tool_call_id": "\w+", "tool_name": "probe"'
    think_open = "<|START_THINKING|>"
    think_close = "<|END_THINKING|>"
    text_openers = ("<|START_RESPONSE|>", "<|START_TEXT|>")
    stray = (*text_openers, "<|END_RESPONSE|>", "<|END_TEXT|>")
    tags = ("<|START_ACTION|>", "<|END_ACTION|>")
    opener = "<|START_ACTION|>"
    header = rf'{_INDENT}\{{"tool_call_id": ?"[0-9]{{1,6}}", ?"tool_name": ?"NAME", ?"parameters":'
    ending = JsonList.ending + r"<\|END_ACTION\|>"
    example = f'{opener}[{{"tool_call_id": "0", "tool_name": "NAME", "parameters": ARGUMENTS}}]<|END_ACTION|>'
    keeps_text_with_calls = False


class Apertus(JsonList):
    name = "apertus"
    signature = r'<\|tools_prefix\|>\[\{"probe"'
    think_open = "<|inner_prefix|>"
    think_close = "<|inner_suffix|>"
    tags = ("<|tools_prefix|>", "<|tools_suffix|>")
    opener = "<|tools_prefix|>"
    header = rf'{SPACE}\{{"NAME":'
    ending = JsonList.ending + r"<\|tools_suffix\|>"
    example = '<|tools_prefix|>[{"NAME": ARGUMENTS}]<|tools_suffix|>'


class Apriel(JsonList):
    name = "apriel"
    signature = r'(?s)\[BEGIN FINAL RESPONSE\].*<tool_calls>\[\{"name": "probe"'
    think_open = "Here are my reasoning steps:"
    think_close = "[BEGIN FINAL RESPONSE]"
    text_close = "[END FINAL RESPONSE]"
    tags = ("<tool_calls>", "</tool_calls>")
    opener = "<tool_calls>"
    footer = r'(, "id": "[A-Za-z0-9_-]{1,40}")?\}'
    ending = JsonList.ending + "</tool_calls>"
    example = '<tool_calls>[{"name": "NAME", "arguments": ARGUMENTS}]</tool_calls>'
