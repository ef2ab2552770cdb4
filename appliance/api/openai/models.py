"""GET /v1/models"""

import asyncio
import contextlib

from litestar import get
from litestar.params import FromPath
from msgspec import Struct

from appliance.api.gate import ApiRequest
from appliance.api.model_service import ModelService
from appliance.api.services import services_of
from appliance.errors import ApplianceError
from appliance.models.entry import ModelEntry
from appliance.models.tiers import Preset

_PARAMETERS = [
    *Preset.__struct_fields__,
    *("max_completion_tokens", "stop", "seed", "n", "logprobs", "top_logprobs", "logit_bias", "ignore_eos"),
    *("stream", "stream_options", "task_profile", "chat_template_kwargs", "reasoning_effort"),
    *("tools", "tool_choice", "parallel_tool_calls", "response_format"),
]


class ModelCard(Struct, kw_only=True):
    id: str
    object: str = "model"
    created: int
    owned_by: str
    name: str
    description: str
    aliases: list[str]
    input_modalities: list[str]
    output_modalities: list[str]
    context_length: int
    quantization: str | None
    supported_parameters: list[str]


class ModelList(Struct, kw_only=True):
    object: str = "list"
    data: list[ModelCard]


def _card(models: ModelService, entry: ModelEntry) -> ModelCard:
    header, config = entry.header(), entry.config
    return ModelCard(
        id=entry.id,
        created=int(entry.path.stat().st_mtime) if entry.path.exists() else 0,
        owned_by=config.owned_by,
        name=config.name or str(header.metadata.get("general.name", entry.id)),
        description=config.description,
        aliases=config.aliases,
        input_modalities=["text"],
        output_modalities=["text"],
        context_length=models.context_of(entry),
        quantization="Q8_0" if entry.needs_conversion else header.quantization,
        supported_parameters=_PARAMETERS,
    )


def _readable_cards(models: ModelService, entries: list[ModelEntry]) -> list[ModelCard]:
    cards = []
    for entry in entries:
        with contextlib.suppress(ApplianceError):  # asking for that model says what is wrong with it
            cards.append(_card(models, entry))
    return cards


@get("/v1/models")
async def list_models(request: ApiRequest) -> ModelList:
    """The installed models that this key may use, the default first."""
    models = services_of(request.scope).models
    entries = [
        entry for entry in (await models.catalogue(rescan=True)).entries() if request.user.may_use(entry.id)
    ]
    return ModelList(data=await asyncio.to_thread(_readable_cards, models, entries))


@get("/v1/models/{model_id:path}")
async def get_model(request: ApiRequest, model_id: FromPath[str]) -> ModelCard:
    """One model, by its id or an alias."""
    models = services_of(request.scope).models
    entry = await models.installed(model_id.removeprefix("/"))
    request.user.require_model(entry.id)
    return await asyncio.to_thread(_card, models, entry)
