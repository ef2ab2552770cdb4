"""Drops the oldest turns of a conversation that outgrows the context, for a request that allows it."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import replace

from appliance.chat.chat_model import ChatModel
from appliance.chat.conversation import MARKER, Conversation, Message
from appliance.errors import ContextExceeded

_SHARE = 8  # this part of the context is kept for the reply, and is dropped at a time
_ATTACHMENT_TOKENS = 256  # a guess will do, since it only spaces the cuts


async def trimmed(
    whole: Conversation, model: ChatModel, read: Callable[[Conversation], Awaitable[Conversation]]
) -> Conversation:
    """The conversation with its attachments read. If even its shortest form is too long, it is that."""
    context = model.engine.context_size
    share = context // _SHARE
    wanted = whole.sampling.preset.max_tokens

    async def fitting(cut: int) -> Conversation | None:
        try:
            conversation = await read(_after(whole, cut))
            prompt = await asyncio.to_thread(model.prompt, conversation)
        except ContextExceeded:
            return None
        return conversation if len(prompt.tokens) + min(wanted or share, share) <= context else None

    if not (starts := _starts(whole.messages)):
        return await read(whole)
    if best := await fitting(0):
        return best
    cuts = await asyncio.to_thread(list, _spaced(starts, whole.messages, model, share))
    low, high = 0, len(cuts) - 1
    while low < high:
        if shorter := await fitting(cuts[middle := (low + high) // 2]):
            best, high = shorter, middle
        else:
            low = middle + 1
    return best or await read(_after(whole, cuts[-1]))


def _question(messages: list[Message]) -> int:
    return max((index for index, message in enumerate(messages) if message.role == "user"), default=-1)


def _starts(messages: list[Message]) -> list[int]:
    """Where what is kept may begin: at a question or, after the last one, at a round of calls."""
    question = _question(messages)
    others = [index for index, message in enumerate(messages) if message.role != "system"]
    return [i for i in others[1:] if messages[i].role == "user" or (i > question and messages[i].calls)]


def _spaced(starts: list[int], messages: list[Message], model: ChatModel, step: int) -> Iterator[int]:
    """Counted from the beginning, so that the next requests cut at the same place and find it cached."""
    tokens = 0
    for previous, start in zip([0, *starts], starts, strict=False):
        for message in messages[previous:start]:
            text = "".join([message.text, *(call.arguments for call in message.calls)])
            tokens += 1 + model.count_tokens(text) + _ATTACHMENT_TOKENS * len(MARKER.findall(text))
        if tokens >= step or start == starts[-1]:
            tokens = 0
            yield start


def _after(conversation: Conversation, cut: int) -> Conversation:
    messages, question = conversation.messages, _question(conversation.messages)
    kept = [each for i, each in enumerate(messages) if i >= cut or i == question or each.role == "system"]
    markers = {marker for message in kept for marker in MARKER.findall(message.text)}
    return replace(
        conversation,
        messages=kept,
        attachments=tuple(each for each in conversation.attachments if each.marker in markers),
        dropped=len(messages) - len(kept),
    )
