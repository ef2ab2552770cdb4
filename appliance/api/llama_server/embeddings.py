"""POST /embedding"""

from litestar.response.base import ASGIResponse
from msgspec import Struct

from appliance.api.http.body import read_body
from appliance.api.http.delivery import Outcome
from appliance.api.http.routes import ApiRequest, action
from appliance.api.openai.embeddings import EmbeddingFields
from appliance.api.shared.prompts import Prompts
from appliance.errors import invalid


class ContentToEmbed(EmbeddingFields, kw_only=True):
    content: Prompts | None = None
    input: Prompts | None = None


class PooledEmbedding(Struct):
    index: int
    embedding: list[list[float]]  # llama-server has a row for each token, when it does not pool


@action("/embedding", vectors=True, body=ContentToEmbed, reply=list[PooledEmbedding])
async def llama_embedding(request: ApiRequest) -> ASGIResponse:
    """A vector for each text, in llama-server's form."""
    body = await read_body(request, ContentToEmbed)
    if (given := body.content if body.input is None else body.input) is None:
        raise invalid("content", "This field is required.")

    async def work() -> list[PooledEmbedding]:
        vectors = await body.vectors(request, given)
        return [PooledEmbedding(index, [vector.tolist()]) for index, vector in enumerate(vectors.values)]

    return Outcome(work)
