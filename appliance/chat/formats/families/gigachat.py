"""GigaChat: one JSON object, as a message of its own in 3.0 and after a tag in 3.1."""

from appliance.chat.formats.reply_format import ReplyFormat


class GigaChat(ReplyFormat):
    name = "gigachat"
    signature = r'<\|function_call\|>\{"name": "probe"'
    tags: tuple[str, ...] = ("<|function_call|>",)
    opener = "<|function_call|>"
    header = r'\{"name": ?"NAME", ?"arguments":'
    footer = r"\}"
    example = opener + '{"name": "NAME", "arguments": ARGUMENTS}'


class GigaChatV3(GigaChat):
    name = "gigachat-v3"
    signature = r'function call<\|role_sep\|>\n\{"name": "probe"'
    stray = ("<|message_sep|>", "<|role_sep|>")
    tags = ()
    opener = "<|message_sep|>\n\nfunction call<|role_sep|>\n"
    example = opener + '{"name": "NAME", "arguments": ARGUMENTS}'
