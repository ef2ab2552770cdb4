"""A model may name a tool that is not there. Held to the real names, it would call one it never meant."""

import re
from dataclasses import replace

from appliance.chat.chat_model import ChatModel, Turn
from appliance.chat.conversation import Message
from appliance.errors import ContextExceeded


class Misnamed(Exception):
    def __init__(self, name: str) -> None:
        self.name = name


def _words(name: str) -> list[str]:
    return re.findall(r"[a-z0-9]+", name.lower())


def _is_spelling_of(written: str, name: str) -> bool:
    """But for case and punctuation, or a prefix that it left out or added."""
    short, long = sorted((_words(written), _words(name)), key=len)
    return "".join(short) == "".join(long) or short == long[-len(short) :]


def turn_after(model: ChatModel, turn: Turn, written: str) -> Turn:
    """It starts again, with the one tool that it plainly meant, or else told that there is none. Blocks."""
    conversation = turn.conversation
    meant = [name for name in turn.expected.tools if _is_spelling_of(written, name)]
    if len(meant) == 1:
        tools = replace(conversation.tools, choice="required", forced=meant[0])
        return model.prepare(replace(conversation, tools=tools))
    note = (
        f"There is no tool named {written}. Call a listed tool only if it fits. Otherwise answer without one."
    )
    try:
        told = replace(conversation, messages=[*conversation.messages, Message("user", note)])
        return model.prepare(told, holds_names=True)
    except ContextExceeded:
        return model.prepare(replace(conversation, tools=replace(conversation.tools, choice="none")))
