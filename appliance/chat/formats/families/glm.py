"""GLM 4.5 and later, and its likes: the name, then pairs of key and value tags."""

from appliance.chat.formats.reply_format import ReplyFormat
from appliance.chat.formats.tagged import TaggedArguments
from appliance.chat.grammar.lark import SPACE


class Glm(ReplyFormat):
    name = "glm"
    signature = r"<tool_call>probe\s*<arg_key>"
    text_close = "<|role_end|>"  # Ling sometimes spells out its end token
    tags = ("<tool_call>", "</tool_call>", "<arg_key>", "</arg_key>", "<arg_value>", "</arg_value>")
    opener = "<tool_call>"
    header = "NAME"
    arguments = TaggedArguments(
        "<arg_key>", f"</arg_key>{SPACE}<arg_value>", "</arg_value>", ("</tool_call>",), ending_is_text=True
    )
    repeats_opener = True
    example = "<tool_call>NAME<arg_key>KEY</arg_key><arg_value>VALUE</arg_value></tool_call>"


class K2Horizon(ReplyFormat):
    """The same pairs under other names. Its tags for thinking depend on the effort."""

    name = "k2-horizon"
    signature = r"<ifm\|tool_call>probe\s*<ifm\|arg_key>"
    think_open = "<ifm|think>"
    think_close = "</ifm|think>"
    other_thinking = tuple((f"<ifm|think_{pace}>", f"</ifm|think_{pace}>") for pace in ("fast", "faster"))
    tags = tuple(
        f"<{slash}ifm|{tag}>"
        for tag in ("tool_calls", "tool_call", "arg_key", "arg_type", "arg_value")
        for slash in ("", "/")
    )
    opener = "<ifm|tool_calls>"
    header = rf"{SPACE}<ifm\|tool_call>NAME"
    arguments = TaggedArguments(
        "<ifm|arg_key>",
        rf"</ifm\|arg_key>{SPACE}(<ifm\|arg_type>[^<]{{1,64}}</ifm\|arg_type>{SPACE})?<ifm\|arg_value>",
        "</ifm|arg_value>",
        ("</ifm|tool_call>",),
    )
    between = ""
    ending = rf"{SPACE}</ifm\|tool_calls>"
    header_start = "<ifm|tool_call>"
