"""Pictures, sound and files in a conversation. Nothing happens here for one that has none."""

import asyncio
from dataclasses import replace

from appliance.chat.chat_model import ChatModel
from appliance.chat.conversation import Conversation
from appliance.media.choice import ModelChoice
from appliance.media.input.senses import require_few, require_senses
from appliance.models.entry import ModelEntry
from appliance.service.replying.reply_request import ReplyRequest
from appliance.service.services import Services


async def identify(services: Services, request: ReplyRequest) -> ReplyRequest:
    """Content decides what each is, not the part that it came in."""
    if not (stated := request.conversation.attachments):
        return request
    require_few(stated)
    found = tuple([await services.reader.identify(attachment) for attachment in stated])
    return replace(request, conversation=replace(request.conversation, attachments=found))


async def check(services: Services, request: ReplyRequest, entry: ModelEntry) -> None:
    if request.conversation.attachments:
        choice = ModelChoice(await services.models.catalogue(), request.caller)
        await asyncio.to_thread(require_senses, request.conversation, entry, choice)


async def read(services: Services, request: ReplyRequest, model: ChatModel) -> Conversation:
    if not request.conversation.attachments:
        return request.conversation
    choice = ModelChoice(await services.models.catalogue(), request.caller)
    return await services.reader.read(request.conversation, model, choice, request.caller.account)
