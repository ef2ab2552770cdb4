"""LFM2 and LFM2.5: a Python list of calls."""

from appliance.chat.formats.literals import KeywordArguments
from appliance.chat.formats.reply_format import ReplyFormat

_START, _END = "<|tool_call_start|>", "<|tool_call_end|>"


class Lfm2(ReplyFormat):
    name = "lfm2"
    signature = r"<\|tool_call_start\|>\[probe\(|List of tools: (<\|tool_list_start\|>)?\["
    tags = (_START, _END)
    opener = _START
    opening = r"\["
    header = "NAME"
    arguments = KeywordArguments()
    between = ", ?"
    ending = r"\]<\|tool_call_end\|>"
    example = f'{_START}[NAME(KEY="VALUE")]{_END}'
    calls_template = (
        _START + "[{% for call in calls %}{{ call.name }}("
        "{% for key, value in call.arguments.items() %}"
        "{{ key }}={{ value | tojson }}{{ '' if loop.last else ', ' }}"
        "{% endfor %}){{ '' if loop.last else ', ' }}{% endfor %}]" + _END
    )
