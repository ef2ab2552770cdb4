"""What a model would be given, without running it: rendered prompts and tokens."""

import asyncio
from collections.abc import Callable
from typing import TypeVar

from appliance.access.callers import Caller
from appliance.chat.chat_model import ChatModel
from appliance.chat.conversation import MARKER, Conversation
from appliance.chat.prompting.tool_names import PlainNames
from appliance.chat.vector_model import VectorModel
from appliance.engine.llama.model import Vocabulary
from appliance.errors import ModelNotFound
from appliance.models.entry import ModelEntry
from appliance.service.admission import model_lease
from appliance.service.replying.reply_request import ReplyRequest
from appliance.service.replying.stages import attachments
from appliance.service.services import Services

T = TypeVar("T")


async def _rendered(
    services: Services, request: ReplyRequest, use: Callable[[ChatModel, Conversation], T]
) -> T:
    entry = await services.models.for_request(request.model, request.caller)
    request = await attachments.identify(services, request)
    async with model_lease(services, request.caller, entry) as lease:
        await attachments.check(services, request, entry)
        model = await lease.acquire()
        said = await attachments.read(services, request, model)
        return await asyncio.to_thread(use, model, PlainNames(said.tools).applied(said))


async def count_prompt(services: Services, request: ReplyRequest) -> int:
    return await _rendered(services, request, lambda model, said: len(model.prompt(said).tokens))


async def prompt_text(services: Services, request: ReplyRequest, media_marker: str) -> str:
    """As a raw prompt would spell it, so without the first token that the tokenizer adds."""

    def spell(model: ChatModel, conversation: Conversation) -> str:
        vocabulary, text = model.vocabulary, model.prompt(conversation).readable
        texts = {
            marker: "".join(map(str, parts)) if all(isinstance(part, str) for part in parts) else media_marker
            for marker, parts in conversation.inserts.items()
        }
        text = MARKER.sub(lambda found: texts.get(found[0], found[0]), text)
        return text.removeprefix(vocabulary.text_of(vocabulary.bos)) if vocabulary.adds_bos else text

    return await _rendered(services, request, spell)


async def language_model(services: Services, caller: Caller, name: str | None) -> ModelEntry:
    """The one that would answer under this name, whether it chats, embeds or ranks."""
    entry = await services.models.installed(name)
    if "chat" in entry.tasks:  # game mode may have a stand-in for it
        return await services.models.for_request(name, caller)
    caller.require_model(entry.id)
    if entry.config.backend != "llama":
        raise ModelNotFound(f"{entry.id} is not a language model.", param="model")
    return entry


async def with_vocabulary(
    services: Services, caller: Caller, name: str | None, use: Callable[[Vocabulary], T]
) -> T:
    entry = await language_model(services, caller, name)
    services.usage.require(caller.key, "tokens", 1)
    kind: type[ChatModel | VectorModel] = ChatModel if "chat" in entry.tasks else VectorModel
    async with services.models.lease(entry, caller.key.id, kind) as model:
        return await asyncio.to_thread(use, model.engine.vocabulary)
