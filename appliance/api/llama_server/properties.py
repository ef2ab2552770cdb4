"""/props, /slots and /lora-adapters. None of them loads a model, or names the server's folders."""

import asyncio
from pathlib import Path
from typing import Any

from litestar import get
from litestar.params import FromPath
from msgspec import Struct

from appliance import __version__
from appliance.api.http.body import read_body
from appliance.api.http.routes import MONITORING, ApiRequest, action
from appliance.api.llama_server.sampling_report import generation_settings
from appliance.api.openai.models import model_card
from appliance.api.openai.sampling_fields import AdapterScale
from appliance.api.shared.prompts import MEDIA_MARKER
from appliance.chat.chat_model import require_scales
from appliance.chat.chat_style import abilities_of, template_source
from appliance.engine.engine import Engine
from appliance.engine.job import Sampling
from appliance.engine.loading.loaded import LoadedModel
from appliance.errors import InvalidRequest, Unavailable
from appliance.models.entry import ModelEntry
from appliance.models.tiers import Preset
from appliance.service.models.model_service import ModelService

Json = dict[str, Any]

# The chat layer makes up for a template that lacks one of these.
_CHAT_ABILITIES = (
    "tools",
    "tool_calls",
    "parallel_tool_calls",
    "system_role",
    "string_content",
    "typed_content",
)


class SlotState(Struct):
    id: int
    n_ctx: int
    is_processing: bool


class ListedAdapter(Struct):
    id: int
    path: str
    scale: float


async def _entry(request: ApiRequest) -> ModelEntry:
    return await request.services.previews.language_model(request.user, request.query_params.get("model"))


def _loaded(models: ModelService, entry: ModelEntry) -> LoadedModel | None:
    resident = models.pool.residents.get(entry.id)
    return resident.loaded if resident else None


def _properties(models: ModelService, entry: ModelEntry) -> Json:
    card, placement, chats = model_card(models, entry), models.placement_of(entry), "chat" in entry.tasks
    values: Json = entry.tier.resolve(Preset(), "general", False, entry.own_sampling)
    properties = {
        "default_generation_settings": {
            "n_ctx": placement.context,
            "params": generation_settings(Sampling(**values)),
        },
        "total_slots": placement.parallel,
        "model_alias": entry.id,
        "model_path": entry.path.name,
        "model_ftype": card.quantization,
        "modalities": {
            name: medium in card.input_modalities
            for name, medium in {"vision": "image", "video": "video", "audio": "audio"}.items()
        },
        "media_marker": MEDIA_MARKER,
        "chat_template": template_source(entry) if chats else "",
        "chat_template_caps": {f"supports_{name}": chats for name in _CHAT_ABILITIES},
        "endpoint_slots": True,
        "endpoint_props": False,
        "build_info": f"appliance-{__version__}",
        "is_sleeping": not (loaded := _loaded(models, entry)),
    }
    if chats:
        properties["chat_abilities"] = abilities_of(entry)
    if loaded:
        vocabulary = loaded.engine.vocabulary
        properties |= {
            "bos_token": vocabulary.text_of(vocabulary.bos),
            "eos_token": vocabulary.text_of(vocabulary.eos),
        }
    return properties


@get("/props", opt={"query": ["model"]})
async def llama_properties(request: ApiRequest) -> Json:
    """A model's context, template, senses and usual sampling values."""
    return await asyncio.to_thread(_properties, request.services.models, await _entry(request))


@get("/slots", opt={MONITORING: True, "query": ["model", "fail_on_no_slot"]})
async def llama_slots(request: ApiRequest) -> list[SlotState]:
    """An entry for each reply that a model can write at once, the busy ones first. They share the context."""
    models, entry = request.services.models, await _entry(request)
    placement, loaded = await asyncio.to_thread(models.placement_of, entry), _loaded(models, entry)
    busy = loaded.engine.stats.running if loaded and isinstance(loaded.engine, Engine) else 0
    if busy >= placement.parallel and request.query_params.get("fail_on_no_slot"):
        raise Unavailable("Every slot is busy.", retry_after=1)
    return [SlotState(index, placement.context, index < busy) for index in range(placement.parallel)]


@action("/slots/{slot:str}")
async def llama_slot_action(slot: FromPath[str]) -> None:
    """Always a 400."""
    raise InvalidRequest(
        "A slot cannot be saved, restored or erased here: the prompt cache does that by itself."
    )


@get("/lora-adapters", opt={"query": ["model"]})
async def llama_adapters(request: ApiRequest) -> list[ListedAdapter]:
    """The LoRA adapters that models.toml gives a model."""
    adapters = (await _entry(request)).config.adapters
    return [ListedAdapter(index, Path(each.path).name, each.scale) for index, each in enumerate(adapters)]


@action("/lora-adapters", body=list[AdapterScale], query=["model"])
async def llama_set_adapters(request: ApiRequest) -> Json:
    """Succeeds only for the scales that the model has already."""
    asked = await read_body(request, list[AdapterScale])
    require_scales(await _entry(request), {adapter.id: adapter.scale for adapter in asked})
    return {"success": True}
