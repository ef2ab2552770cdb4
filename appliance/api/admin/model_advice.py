"""Choosing a model: the best for this machine, and what the hub has."""

import asyncio
from collections.abc import Callable
from typing import TypeVar

from litestar import get
from msgspec import Struct

from appliance.api.http.routes import OWNER, ApiRequest
from appliance.errors import ApplianceError, invalid
from appliance.models.names.pasted import hub_name
from appliance.service.models.model_advice import best_model, hub_candidate

T = TypeVar("T")

HUB_SECONDS = 40
_MAX_QUERY = 200


class BestModel(Struct, kw_only=True):
    id: str
    name: str
    size: int
    installed: bool
    fit: str
    tokens_per_second: float | None  # an estimate


class Suggestion(Struct):
    model: BestModel | None  # null once the default is not the demo, or if nothing else would run


class FoundRepository(Struct):
    repo: str
    downloads: int


class Quantization(Struct, kw_only=True):
    file: str
    source: str  # for POST /admin/models
    size: int
    fit: str
    fit_reason: str
    tokens_per_second: float | None  # an estimate


async def _from_hub(question: Callable[[], T]) -> T:
    try:
        return await asyncio.wait_for(asyncio.to_thread(question), HUB_SECONDS)
    except TimeoutError:
        raise ApplianceError(f"The hub did not answer within {HUB_SECONDS} seconds.") from None


@get("/admin/models/suggestion", opt={OWNER: True})
async def suggest_model(request: ApiRequest) -> Suggestion:
    """The catalogue's best chat model for this machine, for as long as the demo is the default."""
    models = request.services.models
    catalogue = await models.catalogue()

    def suggest() -> Suggestion:
        if not (
            catalogue.find(None).config.starter and (best := best_model(models.machine, catalogue.entries()))
        ):
            return Suggestion(None)
        entry = best.entry
        return Suggestion(
            BestModel(
                id=entry.id,
                name=entry.config.name or entry.id,
                size=entry.size,
                installed=entry.installed,
                fit=best.fit,
                tokens_per_second=best.tokens_per_second,
            )
        )

    return await asyncio.to_thread(suggest)


@get("/admin/hub/search", opt={OWNER: True, "query": ["q"]})
async def search_hub(request: ApiRequest) -> list[FoundRepository]:
    """The hub's GGUF repositories that match `q`, the most downloaded first. `q` is sent to the hub."""
    if not 0 < len(words := request.query_params.get("q", "").strip()) <= _MAX_QUERY:
        raise invalid("q", f"Expected 1 to {_MAX_QUERY} characters to search for.")
    wanted = named.repo if (named := hub_name(words)) else words

    def search() -> list[FoundRepository]:
        from appliance.models import hub_search  # the hub's client is large, and rarely needed

        return [FoundRepository(*each) for each in hub_search.search(wanted).items()]

    return await _from_hub(search)


@get("/admin/hub/files", opt={OWNER: True, "query": ["repo"]})
async def compare_quantizations(request: ApiRequest) -> list[Quantization]:
    """The models in a repository, the smallest first, and how each would fit this machine."""
    if not (named := hub_name(request.query_params.get("repo", ""))):
        raise invalid("repo", "Expected OWNER/REPO, or a model's address on the hub.")
    repo = named.repo

    def row(file: str, size: int) -> Quantization:
        judged = hub_candidate(request.services.models.machine, repo, file, size)
        return Quantization(
            file=file,
            source=f"{repo}/{file}",
            size=size,
            fit=judged.fit,
            fit_reason=judged.fit_reason,
            tokens_per_second=judged.tokens_per_second,
        )

    def compare() -> list[Quantization]:
        from appliance.models import hub_search

        return [row(file, size) for file, size in hub_search.quantizations(repo).items()]

    return await _from_hub(compare)
