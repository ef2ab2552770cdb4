"""The one path from texts to their vectors or scores."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

from msgspec import Meta

from appliance.api.gate import ApiRequest
from appliance.api.orders import metered
from appliance.api.services import services_of
from appliance.api.translation import invalid
from appliance.chat.vectors import VectorModel, unit_length
from appliance.engine.job import Logits
from appliance.models.config import Task

MOST_TEXTS = 2048

# A text, its token ids, or several of either.
Texts = str | Annotated[list[str | int | list[int]], Meta(min_length=1)]


@dataclass(frozen=True)
class Vectors:
    model: str
    values: list[Logits]
    tokens: int


def each_text(given: Texts, place: str) -> list[str | list[int]]:
    if isinstance(given, str):
        return [given]
    ids = [item for item in given if isinstance(item, int)]
    texts: list[str | list[int]] = [item for item in given if not isinstance(item, int)]
    if (ids and texts) or len(texts) > MOST_TEXTS:
        raise invalid(place, f"Expected a text, its token ids, or a list of up to {MOST_TEXTS} of those.")
    return texts or [ids]


async def run_vectors(
    request: ApiRequest, name: str | None, task: Task, tokenize: Callable[[VectorModel], list[list[int]]]
) -> Vectors:
    services, caller = services_of(request.scope), request.user
    entry = await services.models.for_request(name, caller, task)
    with metered(services, caller, entry.id) as tracked:
        async with services.models.lease(entry, caller.key.id, VectorModel) as model:
            texts = await asyncio.to_thread(tokenize, model)
            tracked.ticket.usage.prompt_tokens = tokens = sum(map(len, texts))
            return Vectors(entry.id, await model.engine.embed(texts), tokens)


async def embed(
    request: ApiRequest, name: str | None, given: Texts, dimensions: int | None, *, cut: bool = False
) -> Vectors:
    def tokenize(model: VectorModel) -> list[list[int]]:
        if dimensions and dimensions > model.engine.vector_size:
            raise invalid("dimensions", f"This model gives {model.engine.vector_size}.")
        return [model.text(text, f"input[{i}]", cut=cut) for i, text in enumerate(each_text(given, "input"))]

    raw = await run_vectors(request, name, "embedding", tokenize)
    return Vectors(raw.model, [unit_length(vector[:dimensions]) for vector in raw.values], raw.tokens)
