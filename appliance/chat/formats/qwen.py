"""Qwen3.5, Qwen3.6 and Qwen3-Coder: a tag for the function and one for each parameter."""

from appliance.chat.formats.base import ReplyFormat
from appliance.chat.formats.tagged import TaggedArguments
from appliance.chat.grammar.lark import SPACE


class QwenXml(ReplyFormat):
    name = "qwen-xml"
    signature = r"<tool_call>\s*<function=probe>\s*<parameter="
    tags = ("<tool_call>", "</tool_call>")
    opener = "<tool_call>"
    header = rf"{SPACE}<function=NAME>"
    arguments = TaggedArguments(rf"{SPACE}<parameter=KEY>\n", "</parameter>", "</function>", padding="\n")
    footer = rf"{SPACE}</function>{SPACE}</tool_call>"
    between = rf"{SPACE}<tool_call>"
    example = "<tool_call>\n<function=NAME>\n<parameter=KEY>\nVALUE\n</parameter>\n</function>\n</tool_call>"
