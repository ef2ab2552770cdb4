"""Reads the pictures, sound and files of a conversation, for the model that is to answer it."""

import asyncio
from dataclasses import replace
from functools import partial

from appliance.chat.conversation import Conversation
from appliance.chat.lease import ModelLease
from appliance.media.choice import ModelChoice
from appliance.media.input.reader import Reader
from appliance.media.input.senses import require_few, require_senses
from appliance.service.models.model_service import ModelService
from appliance.service.replying.reply_request import ReplyRequest
from appliance.service.replying.stages.trimming import trimmed


async def read(
    reader: Reader, models: ModelService, request: ReplyRequest, lease: ModelLease
) -> Conversation:
    """What the model cannot take is refused before it is loaded. Turns that are trimmed are not read."""
    conversation, caller = request.conversation, request.caller
    if not (conversation.attachments or request.trims):
        return conversation
    choice = ModelChoice(await models.catalogue(), caller)
    if stated := conversation.attachments:
        require_few(stated)
        conversation = replace(conversation, attachments=tuple([await reader.identify(a) for a in stated]))
        await asyncio.to_thread(require_senses, conversation, lease.entry, choice)
    model = await lease.acquire()
    read_all = partial(reader.read, model=model, choice=choice, scope=caller.account)
    return await (trimmed(conversation, model, read_all) if request.trims else read_all(conversation))
