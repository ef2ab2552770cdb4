"""What a model would be given, without running it: rendered prompts and tokens."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

from appliance.access.callers import Caller
from appliance.chat.chat_model import ChatModel
from appliance.chat.conversation import MARKER, Conversation
from appliance.chat.prompting.tool_names import PlainNames
from appliance.chat.reply.generate import RequestState
from appliance.chat.vector_model import VectorModel
from appliance.engine.llama.model import Vocabulary
from appliance.errors import ModelNotFound
from appliance.media.input.reader import Reader
from appliance.models.entry import ModelEntry
from appliance.service.admission import Admission
from appliance.service.models.model_service import ModelService
from appliance.service.replying.reply_request import ReplyRequest
from appliance.service.replying.stages import attachments
from appliance.service.replying.stages.server_tools import ServerTools

T = TypeVar("T")


@dataclass(frozen=True)
class Previews:
    models: ModelService
    admission: Admission
    reader: Reader
    server_tools: ServerTools

    async def _rendered(self, request: ReplyRequest, use: Callable[[ChatModel, Conversation], T]) -> T:
        entry = await self.models.for_request(request.model, request.caller)
        async with self.admission.model_lease(request.caller, entry) as lease:
            said = PlainNames(request.conversation.tools.specs).applied(request.conversation)
            said = await attachments.read(
                self.reader, self.models, replace(request, conversation=said), lease
            )
            state = RequestState(request.caller.key.id, request.caller.account, stored=False)
            async with self.server_tools.offer(request, said, lease, state) as offer:
                return await asyncio.to_thread(
                    use, await lease.acquire(), offer.conversation.with_note(offer.note)
                )

    async def count_prompt(self, request: ReplyRequest) -> int:
        return await self._rendered(request, lambda model, said: len(model.prompt(said).tokens))

    async def prompt_text(self, request: ReplyRequest, media_marker: str) -> str:
        """As a raw prompt would spell it, so without the first token that the tokenizer adds."""

        def spell(model: ChatModel, conversation: Conversation) -> str:
            vocabulary, text = model.vocabulary, model.prompt(conversation).readable
            texts = {
                marker: "".join(map(str, parts))
                if all(isinstance(part, str) for part in parts)
                else media_marker
                for marker, parts in conversation.inserts.items()
            }
            text = MARKER.sub(lambda found: texts.get(found[0], found[0]), text)
            return text.removeprefix(vocabulary.text_of(vocabulary.bos)) if vocabulary.adds_bos else text

        return await self._rendered(request, spell)

    async def language_model(self, caller: Caller, name: str | None) -> ModelEntry:
        """The one that would answer under this name, whether it chats, embeds or ranks."""
        entry = await self.models.installed(name)
        if "chat" in entry.tasks:  # game mode may have a stand-in for it
            return await self.models.for_request(name, caller)
        caller.require_model(entry.id)
        if entry.config.backend != "llama":
            raise ModelNotFound(f"{entry.id} is not a language model.", param="model")
        return entry

    async def with_vocabulary(self, caller: Caller, name: str | None, use: Callable[[Vocabulary], T]) -> T:
        entry = await self.language_model(caller, name)
        self.admission.usage.require(caller.key, "tokens", 1)
        kind: type[ChatModel | VectorModel] = ChatModel if "chat" in entry.tasks else VectorModel
        async with self.models.lease(entry, caller.key.id, kind) as model:
            return await asyncio.to_thread(use, model.engine.vocabulary)
