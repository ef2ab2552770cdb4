"""Mistral, in its three generations."""

import hashlib

from appliance.chat.formats.reply_format import ReplyFormat


class Mistral(ReplyFormat):
    name = "mistral"
    signature = r"\[TOOL_CALLS\]probe\[ARGS\]"
    think_open = "[THINK]"
    think_close = "[/THINK]"
    tags = ("[TOOL_CALLS]", "[CALL_ID]", "[ARGS]")
    opener = "[TOOL_CALLS]"
    header = r"NAME\[ARGS\]"
    repeats_opener = True
    example = "[TOOL_CALLS]NAME[ARGS]ARGUMENTS"

    def call_id(self, given: str) -> str:
        return hashlib.sha256(given.encode()).hexdigest()[:9]  # its templates insist on nine characters


class MistralWithIds(Mistral):
    name = "mistral-ids"
    signature = r"\[TOOL_CALLS\]probe\[CALL_ID\]"
    header = r"NAME\[CALL_ID\][A-Za-z0-9]{1,16}\[ARGS\]"
    example = "[TOOL_CALLS]NAME[CALL_ID]a1b2c3d4e[ARGS]ARGUMENTS"


class MistralArray(Mistral):
    name = "mistral-array"
    signature = r'\[TOOL_CALLS\] ?\[\{"name": "probe"'
    opening = r" ?\["
    header = r'\{"name": ?"NAME", ?"arguments":'
    footer = r'(, "id": "[A-Za-z0-9]{1,16}")?\}'
    repeats_opener = False
    between = ", "
    ending = r"\]"
    example = '[TOOL_CALLS][{"name": "NAME", "arguments": ARGUMENTS}]'
