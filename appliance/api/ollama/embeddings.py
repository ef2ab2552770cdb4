"""POST /api/embed, and the older /api/embeddings"""

import time
from typing import Annotated

from litestar.response.base import ASGIResponse
from msgspec import Meta, Struct

from appliance.api.http.body import read_body
from appliance.api.http.delivery import Outcome, as_json
from appliance.api.http.routes import ApiRequest, Json, action
from appliance.api.ollama.keep_alive import KeepAlive, seconds_kept
from appliance.service.vectors import Texts, Vectors

TRUNCATED_HEADER = "x-truncated-inputs"


class EmbedOptions(Struct, kw_only=True):
    model: str | None = None
    truncate: bool = True
    dimensions: Annotated[int, Meta(ge=0)] = 0
    keep_alive: KeepAlive = None


class OllamaEmbed(EmbedOptions, kw_only=True):
    input: str | list[str | int | list[int]] = ""


class OllamaEmbedding(EmbedOptions, kw_only=True):
    prompt: str = ""


async def _embed(request: ApiRequest, body: EmbedOptions, texts: Texts) -> Vectors:
    """With no text, it only loads the model."""
    services, caller, kept = request.services, request.user, seconds_kept(body.keep_alive)
    if texts:
        vectors = await services.embeddings.embed(
            caller, body.model, texts, body.dimensions or None, cut=body.truncate
        )
    else:
        vectors = await services.embeddings.run(caller, body.model, "embedding", lambda _: [])
    services.models.keep(vectors.model, kept, caller)
    return vectors


def _answer(reply: Json, vectors: Vectors) -> ASGIResponse:
    return as_json(reply, {TRUNCATED_HEADER: str(vectors.cut)} if vectors.cut else None)


@action("/api/embed", vectors=True, body=OllamaEmbed, reply=Json)
async def ollama_embed(request: ApiRequest) -> ASGIResponse:
    """A vector of unit length for each text."""
    body, arrived = await read_body(request, OllamaEmbed), time.monotonic_ns()

    async def work() -> ASGIResponse:
        vectors = await _embed(request, body, body.input)
        reply = {
            "model": body.model or vectors.model,
            "embeddings": [vector.tolist() for vector in vectors.values],
            "total_duration": time.monotonic_ns() - arrived,
            "prompt_eval_count": vectors.tokens,
        }
        return _answer(reply, vectors)

    return Outcome(work)


@action("/api/embeddings", vectors=True, body=OllamaEmbedding, reply=Json)
async def ollama_embedding(request: ApiRequest) -> ASGIResponse:
    """The vector of one text."""
    body = await read_body(request, OllamaEmbedding)

    async def work() -> ASGIResponse:
        vectors = await _embed(request, body, body.prompt)
        return _answer({"embedding": vectors.values[0].tolist() if vectors.values else []}, vectors)

    return Outcome(work)
