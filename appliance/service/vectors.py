"""The one path from texts to their vectors or scores."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated

from msgspec import Meta

from appliance.access.callers import Caller
from appliance.chat.vector_model import VectorModel, normalized
from appliance.engine.job import Logits
from appliance.errors import invalid
from appliance.models.config import Task
from appliance.service.admission import Admission
from appliance.service.models.model_service import ModelService

MAX_TEXTS = 2048

# A text, its token ids, or several of either.
Texts = str | Annotated[list[str | int | list[int]], Meta(min_length=1)]
# llama-server's clients may also mix ids and text in one.
MixedTexts = str | Sequence[str | int | Sequence[str | int]]


@dataclass(frozen=True)
class Vectors:
    model: str
    values: list[Logits]
    tokens: int
    cut: int = 0  # how many texts lost their ends


def each_text(given: MixedTexts, place: str) -> list[str | Sequence[str | int]]:
    if isinstance(given, str):
        return [given]
    parts = [item for item in given if isinstance(item, str | int)]
    texts = [item for item in given if not isinstance(item, int)]
    has_ids = len(texts) < len(given)
    if len(parts) < len(given) if has_ids else len(texts) > MAX_TEXTS:
        raise invalid(place, f"Expected a text, its token ids, or a list of up to {MAX_TEXTS} of those.")
    return [parts] if has_ids else texts


@dataclass(frozen=True)
class Embeddings:
    models: ModelService
    admission: Admission

    async def run(
        self,
        caller: Caller,
        name: str | None,
        task: Task,
        tokenize: Callable[[VectorModel], list[list[int]]],
    ) -> Vectors:
        entry = await self.models.for_request(name, caller, task)
        with self.admission.metered(caller, entry.id) as tracked:
            async with self.models.lease(entry, caller.key.id, VectorModel) as model:
                texts = await asyncio.to_thread(tokenize, model)
                await self.admission.usage.reserve(caller.key, tracked.request_state, [*map(len, texts)])
                tracked.request_state.usage.prompt_tokens = tokens = sum(map(len, texts))
                return Vectors(entry.id, await model.engine.embed(texts), tokens)

    async def embed(
        self,
        caller: Caller,
        name: str | None,
        given: MixedTexts,
        dimensions: int | None,
        *,
        cut: bool = False,
        norm: int = 2,
    ) -> Vectors:
        texts = each_text(given, "input")
        were_cut: list[bool] = []
        if name and self.models.latest.is_hosted(name) and not all(isinstance(text, str) for text in texts):
            raise invalid(
                "input",
                f"These token ids are of {name}'s vocabulary, not that of the model here. Send text: "
                "in LangChain's OpenAIEmbeddings, set check_embedding_ctx_length=False.",
            )

        def tokenize(model: VectorModel) -> list[list[int]]:
            if dimensions and dimensions > model.engine.vector_size:
                raise invalid("dimensions", f"This model gives {model.engine.vector_size}.")
            fitted = [model.text(text, f"input[{i}]", cut=cut) for i, text in enumerate(texts)]
            were_cut.extend(was_cut for _, was_cut in fitted)
            return [tokens for tokens, _ in fitted]

        raw = await self.run(caller, name, "embedding", tokenize)
        values = [normalized(vector[:dimensions], norm) for vector in raw.values]
        return Vectors(raw.model, values, raw.tokens, sum(were_cut))
