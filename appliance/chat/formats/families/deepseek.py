"""DeepSeek, which has changed its format with most versions."""

from appliance.chat.formats.reply_format import ReplyFormat
from appliance.chat.formats.tagged import TaggedArguments
from appliance.chat.grammar.lark import SPACE

_BAR = "\N{FULLWIDTH VERTICAL LINE}"
_CALLS, _CALLS_END, _CALL, _CALL_END, _SEPARATOR = (
    f"<{_BAR}tool▁{name}{_BAR}>" for name in ("calls▁begin", "calls▁end", "call▁begin", "call▁end", "sep")
)
_DSML = f"{_BAR}DSML{_BAR}"


class DeepSeek(ReplyFormat):
    """V3.1"""

    name = "deepseek"
    signature = f"{_CALL}probe{_SEPARATOR}"
    tags = (_CALLS, _CALLS_END, _CALL, _CALL_END, _SEPARATOR)
    opener = _CALLS
    header = rf"\n?{_CALL}NAME{_SEPARATOR}"
    footer = _CALL_END
    between = ""
    ending = _CALLS_END
    header_start = _CALL
    example = f"{_CALLS}{_CALL}NAME{_SEPARATOR}ARGUMENTS{_CALL_END}{_CALLS_END}"


class DeepSeekR1(DeepSeek):
    name = "deepseek-r1"
    signature = f"function{_SEPARATOR}probe"
    header = rf"\n?{_CALL}function{_SEPARATOR}NAME\n```json"
    footer = rf"\n?```{_CALL_END}"
    example = f"{_CALLS}{_CALL}function{_SEPARATOR}NAME\n```json\nARGUMENTS\n```{_CALL_END}{_CALLS_END}"
    keeps_text_with_calls = False


class DeepSeekV32(ReplyFormat):
    name = "deepseek-v3.2"
    signature = rf'<{_DSML}function_calls>\s*<{_DSML}invoke name="probe"'
    tags = (_DSML,)
    opener = f"<{_DSML}function_calls>"
    header = f'{SPACE}<{_DSML}invoke name="NAME">'
    arguments = TaggedArguments(
        f'<{_DSML}parameter name="',
        '" string="(true|false)">',
        f"</{_DSML}parameter>",
        (f"</{_DSML}invoke>",),
    )
    between = ""
    ending = f"{SPACE}</{_DSML}function_calls>"
    header_start = f'<{_DSML}invoke name="'


class DeepSeekV4(DeepSeekV32):
    name = "deepseek-v4"
    signature = DeepSeekV32.signature.replace("function_calls", "tool_calls")
    opener = DeepSeekV32.opener.replace("function_calls", "tool_calls")
    ending = DeepSeekV32.ending.replace("function_calls", "tool_calls")
