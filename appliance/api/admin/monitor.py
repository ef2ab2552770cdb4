"""The live state of the server, and the controls that act on it."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator

import psutil
from litestar import delete, get, post
from litestar.params import FromPath
from litestar.response import Stream
from msgspec import Struct

from appliance.api.http.delivery import sse
from appliance.api.http.routes import OWNER, ApiRequest
from appliance.chat.events import Usage
from appliance.engine.fit.placement import Forecast
from appliance.engine.llama.gpu.devices import gpus
from appliance.engine.stats import EngineStats
from appliance.service.lan.addresses import lan_addresses, lan_urls, local_url
from appliance.service.models.game_mode import BY_OWNER
from appliance.service.services import Services
from appliance.system.gpu.sensors import GpuSensors, read_sensors

EVENT_SECONDS = 2.0


class Gauge(Struct):
    name: str
    used: int
    total: int


class LiveRequest(Struct):
    id: int
    key: str
    model: str
    state: str
    seconds: float
    tokens: int


class KeyCount(Struct):
    name: str
    requests: int
    refusals: int


class DownloadState(Struct):
    model: str
    done: int
    total: int
    running: bool
    error: str | None


class EngineState(Struct):
    model: str
    plan: str
    forecast: Forecast | None
    counts: EngineStats  # since it was loaded


class Status(Struct, kw_only=True):
    time: float
    status: str
    cause: str | None = None  # of what is wrong, even if chats are answered
    game_mode: str | None  # why it is on
    default_model: str
    url: str
    lan_urls: list[str]  # empty while it listens on loopback
    lan_addresses: list[str]
    shared_url: str | None = None
    tokens: Usage  # since the start
    first_token_seconds: list[float]
    requests: list[LiveRequest]
    keys: list[KeyCount]
    kv: list[Gauge]  # in tokens, for each loaded model
    engines: list[EngineState] = []
    cpu_percent: float
    ram: Gauge
    gpus: list[Gauge]
    gpu_sensors: list[GpuSensors]
    downloads: list[DownloadState]
    errors: list[tuple[float, str]]


def _hardware() -> tuple[Gauge, list[Gauge], list[str]]:
    memory = psutil.virtual_memory()
    cards = [(device, *device.memory()) for device in gpus()]
    gauges = [
        Gauge(f"{device.name} {device.description}", total - free, total) for device, free, total in cards
    ]
    return Gauge("RAM", memory.total - memory.available, memory.total), gauges, [*lan_addresses()]


async def _status(services: Services) -> Status:
    ram, cards, addresses = await asyncio.to_thread(_hardware)
    sensors = await asyncio.to_thread(read_sensors)
    activity, models, settings, now = services.activity, services.models, services.settings, time.monotonic()
    return Status(
        time=time.time(),
        status=models.status,
        cause=services.problem,
        game_mode=models.game_mode.reason,
        default_model=(await models.catalogue()).default_id,
        url=local_url(settings),
        lan_urls=lan_urls(settings, addresses),
        lan_addresses=addresses,
        shared_url=services.sharing.url,
        tokens=activity.totals(),
        first_token_seconds=list(activity.first_tokens),
        requests=[
            LiveRequest(
                r.id, r.key, r.model, r.state, now - r.arrived, r.request_state.usage.completion_tokens
            )
            for r in activity.requests.values()
        ],
        keys=[
            KeyCount(name, count, activity.refusals[name]) for name, count in activity.by_key.most_common()
        ],
        kv=[
            Gauge(r.entry.id, m.engine.stats.cells_used, m.placement.context) for r, m in models.pool.loaded()
        ],
        engines=[
            EngineState(r.entry.id, m.placement.summary, m.placement.forecast, m.engine.stats)
            for r, m in models.pool.loaded()
        ],
        cpu_percent=psutil.cpu_percent(),  # since this thread last asked
        ram=ram,
        gpus=cards,
        gpu_sensors=sensors,
        downloads=[
            DownloadState(model, d.progress.done, d.progress.total, d.running, d.error)
            for model, d in services.downloads.by_model.items()
        ],
        errors=activity.errors,
    )


@get("/admin/status", opt={OWNER: True})
async def get_status(request: ApiRequest) -> Status:
    """The state of the server now."""
    return await _status(request.services)


@get("/admin/events", opt={OWNER: True, "reply": None, "streams": True})
async def stream_status(request: ApiRequest) -> Stream:
    """The same as server-sent events, every two seconds."""
    services, key = request.services, request.user.key

    async def events() -> AsyncIterator[bytes]:
        # A stream must not outlive its key's revocation.
        while not ((stored := services.keys.by_id(key.id)) and stored.revoked):
            yield sse(await _status(services))
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(services.activity.leaving.wait(), EVENT_SECONDS)
                yield b"data: [DONE]\n\n"  # the client connects again, to the next worker
                return

    return Stream(events(), media_type="text/event-stream", headers={"cache-control": "no-cache"})


@delete("/admin/requests/{request_id:int}", opt={OWNER: True})
async def cancel_request(request: ApiRequest, request_id: FromPath[int]) -> None:
    """End a running or queued request. Its client gets an error that says so."""
    request.services.activity.cancel(request_id)


@post("/admin/pause", status_code=204, opt={OWNER: True})
async def pause(request: ApiRequest) -> None:
    """Enter game mode. Returns when running requests have ended and the models are unloaded."""
    await request.services.models.pause(BY_OWNER)


@post("/admin/resume", status_code=204, opt={OWNER: True})
async def resume(request: ApiRequest) -> None:
    """Leave game mode, and start to load the default model."""
    await request.services.models.resume()


@delete("/admin/cache", opt={OWNER: True})
async def clear_cache(request: ApiRequest) -> None:
    """Forget every cached prompt, in memory and on disk. One that is in use goes when its request ends."""
    await request.services.eraser.prompts()
