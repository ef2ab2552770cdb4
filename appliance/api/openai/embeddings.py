"""POST /v1/embeddings and /v1/rerank"""

import math
from typing import Annotated, Any, Literal

from litestar.response.base import ASGIResponse
from msgspec import UNSET, Meta, Struct, UnsetType

from appliance.api.http.body import read_body
from appliance.api.http.delivery import Outcome
from appliance.api.http.routes import ApiRequest, action
from appliance.api.shared.prompts import Prompts, prompt_texts
from appliance.api.shared.translation import Attachments
from appliance.chat.vector_model import VectorModel
from appliance.errors import invalid
from appliance.service.vectors import MAX_TEXTS, Vectors

Positive = Annotated[int, Meta(ge=1)]


class EmbeddingFields(Struct, kw_only=True):
    model: str | None = None
    dimensions: Positive | None = None
    embd_normalize: Annotated[int, Meta(ge=-1, le=1024)] = 2  # llama-server's

    async def vectors(self, request: ApiRequest, given: Prompts) -> Vectors:
        texts = prompt_texts(given, attachments := Attachments(), "input")
        if attachments:
            raise invalid(attachments[0].place, "This server embeds only text.")
        norm = self.embd_normalize
        return await request.services.embeddings.embed(
            request.user, self.model, texts, self.dimensions, norm=norm
        )


class EmbeddingRequest(EmbeddingFields, kw_only=True):
    input: Prompts
    encoding_format: Literal["float", "base64"] = "float"


class Embedding(Struct):
    index: int
    embedding: list[float] | bytes  # bytes are written as base64
    object: str = "embedding"


class InputUsage(Struct):
    prompt_tokens: int
    total_tokens: int


class EmbeddingList(Struct):
    model: str
    data: list[Embedding]
    usage: InputUsage
    object: str = "list"


class RerankDocument(Struct):
    text: str


class RerankRequest(Struct, kw_only=True):
    query: str
    documents: Annotated[list[str | RerankDocument], Meta(max_length=MAX_TEXTS)] | None = None
    model: str | None = None
    top_n: Positive | None = None
    return_documents: bool = False
    # Text Embeddings Inference's form, which llama-server also takes. Its reply is a bare list.
    texts: Annotated[list[str], Meta(max_length=MAX_TEXTS)] | None = None
    return_text: bool = False


class Ranked(Struct):
    index: int
    relevance_score: float
    document: RerankDocument | UnsetType = UNSET


class RankingNotes(Struct):
    warnings: list[str]


class Ranking(Struct):
    model: str
    results: list[Ranked]
    usage: InputUsage
    meta: RankingNotes | UnsetType = UNSET  # where Cohere has its warnings
    object: str = "list"


@action("/v1/embeddings", vectors=True, body=EmbeddingRequest, reply=EmbeddingList)
async def create_embeddings(request: ApiRequest) -> ASGIResponse:
    """A vector of unit length for each text."""
    body = await read_body(request, EmbeddingRequest)

    async def work() -> EmbeddingList:
        vectors = await body.vectors(request, body.input)
        packed = body.encoding_format == "base64"
        data = [
            Embedding(i, v.astype("<f4").tobytes() if packed else v.tolist())
            for i, v in enumerate(vectors.values)
        ]
        return EmbeddingList(vectors.model, data, InputUsage(vectors.tokens, vectors.tokens))

    return Outcome(work)


@action("/v1/rerank", vectors=True, body=RerankRequest, reply=Ranking)
async def rerank(request: ApiRequest) -> ASGIResponse:
    """The documents by their relevance to the query, from 1 down to 0."""
    body = await read_body(request, RerankRequest)
    if (documents := body.texts if body.documents is None else body.documents) is None:
        raise invalid("documents", "This field is required.")
    texts = [document if isinstance(document, str) else document.text for document in documents]
    are_probabilities = False
    warnings: list[str] = []

    def tokenize(model: VectorModel) -> list[list[int]]:
        nonlocal are_probabilities
        # For these, llama.cpp applies a softmax.
        are_probabilities = model.entry.header().architecture.startswith("qwen3")
        pairs, context = [model.pair(body.query, text) for text in texts], model.engine.context_size
        warnings.extend(
            f"documents[{index}] fills the model's {context} tokens, so any more of it was not read."
            for index, pair in enumerate(pairs)
            if len(pair) == context
        )
        return pairs

    async def work() -> Ranking | list[dict[str, Any]]:
        scores = await request.services.embeddings.run(request.user, body.model, "rerank", tokenize)
        results = [
            Ranked(
                index,
                float(score) if are_probabilities else (1 + math.tanh(score / 2)) / 2,
                RerankDocument(texts[index]) if body.return_documents else UNSET,
            )
            for index, (score,) in enumerate(scores.values)
        ]
        results.sort(key=lambda result: -result.relevance_score)
        if body.documents is None:
            return [
                {"index": each.index, "score": each.relevance_score}
                | ({"text": texts[each.index]} if body.return_text else {})
                for each in results[: body.top_n]
            ]
        usage = InputUsage(scores.tokens, scores.tokens)
        return Ranking(
            scores.model, results[: body.top_n], usage, RankingNotes(warnings) if warnings else UNSET
        )

    return Outcome(work)
