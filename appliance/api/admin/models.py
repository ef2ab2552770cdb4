"""Listing, fetching and loading models. An id goes in the body, since it may hold slashes."""

import asyncio

from litestar import get, post
from msgspec import Struct

from appliance.api.http.body import read_body
from appliance.api.http.routes import OWNER, ApiRequest, action
from appliance.models.config import Task
from appliance.models.entry import ModelEntry
from appliance.service.models.model_advice import estimated_speed
from appliance.service.models.model_service import ModelService


class ModelName(Struct):
    model: str


class NewModel(Struct):
    source: str
    id: str | None = None


class ModelRow(Struct, kw_only=True):
    id: str
    description: str
    source: str
    size: int
    state: str  # loaded, loading, installed or available
    default: bool
    fit: str
    fit_reason: str
    error: str | None
    tasks: list[Task]
    tokens_per_second: float | None  # an estimate, for a chat model that is yet to be downloaded


_ACTION = {OWNER: True, "body": ModelName}


def _row(models: ModelService, entry: ModelEntry) -> ModelRow:
    verdict, resident = models.machine.verdict(entry), models.pool.residents.get(entry.id)
    state = "installed" if entry.installed else "available"
    return ModelRow(
        id=entry.id,
        description=entry.description,
        source=entry.source,
        size=entry.size,
        state=("loaded" if resident.loaded else "loading") if resident else state,
        default=entry.id == models.latest.default_id,
        fit=verdict.word,
        fit_reason=resident.loaded.placement.summary if resident and resident.loaded else verdict.reason,
        error=models.pool.failures.get(entry.id),
        tasks=(tasks := entry.tasks),
        tokens_per_second=None
        if entry.installed or "chat" not in tasks
        else estimated_speed(models.machine, entry, verdict),
    )


async def _named(request: ApiRequest) -> ModelEntry:
    models, body = request.services.models, await read_body(request, ModelName)
    return await asyncio.to_thread((await models.catalogue(rescan=True)).find, body.model)


async def _unload(models: ModelService, entry: ModelEntry) -> None:
    """With any model that it drafts for, which holds its file open too."""
    await models.pool.unload(
        lambda resident: entry.id in {held.id for held in (resident.entry, resident.entry.draft) if held}
    )


@get("/admin/models", opt={OWNER: True})
async def list_all_models(request: ApiRequest) -> list[ModelRow]:
    """Installed and available models, and how each fits this machine."""
    services = request.services
    catalogue = await services.models.catalogue(force=True)
    return await asyncio.to_thread(lambda: [_row(services.models, entry) for entry in catalogue.entries()])


@action("/admin/models", owner=True, body=NewModel)
async def add_model(request: ApiRequest) -> list[str]:
    """List a file or folder on the server, or a file on the hub. Returns the new ids."""
    services, body = request.services, await read_body(request, NewModel)
    return await asyncio.to_thread(lambda: services.downloads.library().add(body.source, body.id))


@post("/admin/models/pull", status_code=202, opt=_ACTION)
async def pull_model(request: ApiRequest) -> None:
    """Start or resume a download. /admin/events reports its progress."""
    services, entry = request.services, await _named(request)
    await asyncio.to_thread(services.downloads.start, entry)


@post("/admin/models/stop", status_code=204, opt=_ACTION)
async def stop_download(request: ApiRequest) -> None:
    """Stop a download, keeping what has arrived."""
    services, entry = request.services, await _named(request)
    services.downloads.cancel(entry.id)


@post("/admin/models/load", status_code=204, opt=_ACTION)
async def load_model(request: ApiRequest) -> None:
    """Returns when the model is loaded."""
    services, entry = request.services, await _named(request)
    await services.models.load(entry.id)


@post("/admin/models/unload", status_code=204, opt=_ACTION)
async def unload_model(request: ApiRequest) -> None:
    """Returns when the model's requests have ended and its memory is free."""
    services, entry = request.services, await _named(request)
    await _unload(services.models, entry)


@post("/admin/models/default", status_code=204, opt=_ACTION)
async def make_default(request: ApiRequest) -> None:
    """Make an installed model the default, in models.toml."""
    services, entry = request.services, await _named(request)
    entry = await services.models.installed(entry.id)
    await asyncio.to_thread(lambda: services.downloads.library().make_default(entry))
    services.models.forget_overrides()
    await services.models.catalogue(force=True)


@action("/admin/models/remove", **_ACTION)
async def remove_model(request: ApiRequest) -> list[str]:
    """Forget a model and delete the files that were downloaded for it. Returns those."""
    services, entry = request.services, await _named(request)
    await _unload(services.models, entry)
    deleted = await asyncio.to_thread(lambda: services.downloads.library().remove(entry.id))
    await services.models.catalogue(force=True)
    return [str(path) for path in deleted]
