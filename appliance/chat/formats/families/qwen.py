"""Qwen3.5, Qwen3.6 and Qwen3-Coder: a tag for the function and one for each parameter. Seed-OSS is alike."""

from appliance.chat.formats.literals import Notation
from appliance.chat.formats.reply_format import ReplyFormat
from appliance.chat.formats.tagged import TaggedArguments
from appliance.chat.grammar.lark import SPACE


class QwenXml(ReplyFormat):
    name = "qwen-xml"
    signature = r"<tool_call>\s*<function=probe>\s*<parameter="
    tags = ("<tool_call>", "</tool_call>")
    opener = "<tool_call>"
    header = rf"{SPACE}<function=NAME>"
    arguments = TaggedArguments(
        "<parameter=", r">\n", "</parameter>", ("</function>", "</tool_call>"), padding="\n"
    )
    repeats_opener = True
    header_start = "<function="
    example = "<tool_call>\n<function=NAME>\n<parameter=KEY>\nVALUE\n</parameter>\n</function>\n</tool_call>"


class Seed(QwenXml):
    name = "seed-oss"
    signature = r"<seed:tool_call>\s*<function=probe>"
    think_open = "<seed:think>"
    think_close = "</seed:think>"
    tags = ("<seed:tool_call>", "</seed:tool_call>")
    opener = "<seed:tool_call>"
    arguments = TaggedArguments(
        "<parameter=", ">", "</parameter>", ("</function>", "</seed:tool_call>"), notation=Notation()
    )
    example = f"{opener}\n<function=NAME>\n<parameter=KEY>VALUE</parameter>\n</function>\n</seed:tool_call>"
