"""GET /api/tags, /api/ps and /api/version, and POST /api/show"""

import asyncio
import contextlib
import hashlib
from datetime import UTC, datetime, timedelta
from typing import Any

from litestar import get, head
from msgspec import Struct

from appliance.api.http.body import read_body
from appliance.api.http.routes import PUBLIC, ApiRequest, action
from appliance.api.openai.models import ModelCard, model_card, visible_cards
from appliance.chat.chat_style import abilities_of, template_source
from appliance.errors import ApplianceError, ModelNotFound
from appliance.models.catalogue import DEFAULT_ALIAS
from appliance.models.entry import ModelEntry

Json = dict[str, Any]

# Clients switch features on by Ollama's version, so this is the one whose API is served, not ours.
API_VERSION = "0.12.11"
_NEVER_SECONDS = 100 * 365 * 86400


class ShowRequest(Struct):
    model: str | None = None
    name: str | None = None


def _details(entry: ModelEntry, card: ModelCard) -> Json:
    header = entry.header()
    return {
        "parent_model": "",
        "format": "gguf",
        "family": header.architecture,
        "families": [header.architecture],
        "parameter_size": str(header.metadata.get("general.size_label", "")),
        "quantization_level": card.quantization or "unknown",
    }


def _capabilities(entry: ModelEntry, card: ModelCard) -> list[str]:
    chats, thinks = "chat" in entry.tasks, False
    with contextlib.suppress(ApplianceError):  # /api/show says what is wrong with it
        thinks = chats and abilities_of(entry).thinks
    abilities = {
        "completion": chats,
        "tools": chats,
        "thinking": thinks,
        "vision": "image" in card.input_modalities,
        "insert": chats and entry.header().fills_in,
        "embedding": "embedding" in entry.tasks,
    }
    return [name for name, has in abilities.items() if has]


def _tag(entry: ModelEntry, card: ModelCard) -> Json:
    name = entry.id if ":" in entry.id else f"{entry.id}:latest"
    return {
        "name": name,
        "model": name,
        "modified_at": datetime.fromtimestamp(card.created, UTC),
        "size": entry.size,
        "digest": hashlib.sha256(entry.fingerprint.encode(errors="replace")).hexdigest(),
        "details": _details(entry, card),
        "capabilities": _capabilities(entry, card),
    }


async def _tags(request: ApiRequest) -> dict[str, Json]:
    cards = await visible_cards(request)
    served = ((entry, card) for entry, card in cards if entry.config.backend == "llama")
    return await asyncio.to_thread(lambda: {entry.id: _tag(entry, card) for entry, card in served})


@get("/api/tags")
async def ollama_tags(request: ApiRequest) -> Json:
    """The installed language models that this key may use, and last the default one again, as `default`."""
    tags, name = await _tags(request), f"{DEFAULT_ALIAS}:latest"
    if default := tags.get(request.services.models.latest.default_id):
        tags.setdefault(DEFAULT_ALIAS, default | {"name": name, "model": name})
    return {"models": [*tags.values()]}


@get("/api/ps")
async def ollama_running(request: ApiRequest) -> Json:
    """Those that are loaded."""
    services, tags, running = request.services, await _tags(request), []
    for resident, loaded in services.models.pool.loaded():
        left = timedelta(seconds=min(services.models.seconds_left(resident), _NEVER_SECONDS))
        if tag := tags.get(resident.entry.id):
            placement = loaded.placement
            sizes = {
                "size": sum(placement.expected_bytes.values()),
                "size_vram": sum(placement.device_bytes.values()),
            }
            running.append(
                tag | sizes | {"expires_at": datetime.now(UTC) + left, "context_length": placement.context}
            )
    return {"models": running}


def _shown(entry: ModelEntry, card: ModelCard) -> Json:
    header = entry.header()
    facts = {
        k: v for k, v in header.metadata.items() if isinstance(v, str | int | float) and "template" not in k
    }
    return {
        "modified_at": datetime.fromtimestamp(card.created, UTC),
        "template": template_source(entry) if "chat" in entry.tasks else "",
        "system": entry.config.system_prompt,
        "parameters": f"num_ctx {card.context_length}",
        "details": _details(entry, card),
        # Clients size their prompts by this, so it is the context as served.
        "model_info": facts | {f"{header.architecture}.context_length": card.context_length},
        "capabilities": _capabilities(entry, card),
    }


@action("/api/show", body=ShowRequest)
async def ollama_show(request: ApiRequest) -> Json:
    """One model's template, metadata and capabilities."""
    models, body = request.services.models, await read_body(request, ShowRequest)
    entry = await models.installed(body.model or body.name)
    request.user.require_model(entry.id)
    if entry.config.backend != "llama":
        raise ModelNotFound(f"{entry.id} is not a language model.", param="model")
    return await asyncio.to_thread(lambda: _shown(entry, model_card(models, entry)))


@get("/api/version")
async def ollama_version() -> Json:
    """The version of Ollama whose API this follows."""
    return {"version": API_VERSION}


@head(["/", "/api/tags", "/api/version"], opt={PUBLIC: True})
async def ollama_heartbeat() -> None:
    """Says only that a server is here."""
