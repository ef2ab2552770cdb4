"""Makes and edits images at an endpoint that follows OpenAI's image API."""

import asyncio
import base64
import contextlib
import functools
import json
import math
import re
from pathlib import Path
from typing import Any

import httpx2
from socksio import SOCKSError

from appliance.errors import ApplianceError, InvalidRequest, Unavailable, WorkerFailed
from appliance.media.generation.backend import Made, MediaParams
from appliance.media.input.signatures import picture_type
from appliance.media.input.url_fetcher import Fetcher
from appliance.media.process_pool import Progress
from appliance.models.entry import ModelEntry
from appliance.store.settings import Settings
from appliance.system.network.hosts import is_loopback
from appliance.system.network.proxies import respell_socks
from appliance.system.network.retry_after import seconds_asked

MAX_BYTES = 100 * 2**20
MAX_IMAGES = 16
PATIENCE_SECONDS = 600.0
# What GPT Image takes from version 2 on.
_GPT_IMAGE = re.compile(r"gpt-image-(?!1\b)\d")
_MIN_PIXELS, _MAX_PIXELS, _MAX_SIDE, _MAX_RATIO = 655_360, 8_294_400, 3840, 3
_UNREACHABLE = (httpx2.ConnectError, httpx2.ConnectTimeout, httpx2.ProxyError, httpx2.InvalidURL, SOCKSError)
_tls = functools.cache(httpx2.create_ssl_context)  # making one holds up the event loop


class Hosted:
    async def make(self, entry: ModelEntry, params: MediaParams, folder: Path, progress: Progress) -> Made:
        _check(entry, params)
        try:
            async with asyncio.timeout(PATIENCE_SECONDS):
                picture = await _request(entry, params, folder)
        except TimeoutError:
            raise WorkerFailed(f"{_name(entry)} made no image in {PATIENCE_SECONDS:.0f} seconds.") from None
        except _UNREACHABLE as error:
            raise Unavailable(f"{_name(entry)} cannot be reached: {_quoted(error, entry)}.") from None
        except httpx2.HTTPError as error:
            raise WorkerFailed(f"{_name(entry)} broke off its answer: {_quoted(error, entry)}.") from None
        _, suffix = picture_type(picture) or (None, None)
        if suffix not in ("png", "jpg", "webp"):
            raise WorkerFailed(f"{_name(entry)} sent a file that is not a PNG, JPEG or WebP image.")
        await asyncio.to_thread((target := folder / f"result.{suffix}").write_bytes, picture)
        progress(1.0)
        sides = () if "size" in entry.config.options else ("width", "height")
        return Made(target, frozenset({"negative_prompt", "quality", *sides}))


def _name(entry: ModelEntry) -> str:
    return f"The endpoint of {entry.id}"


def _quoted(said: object, entry: ModelEntry) -> str:
    """One line without the key, which services repeat whole or with its middle starred out."""
    text = str(said) or type(said).__name__
    if key := entry.config.api_key:
        text = text.replace(key, "[key]")
    words = ("[key]" if "***" in word else word for word in text[:2000].split())
    return " ".join(words)[:300].rstrip(".")


def _check(entry: ModelEntry, params: MediaParams) -> None:
    if params.task not in ("image", "edit") or params.end_image or params.audio or params.video:
        raise InvalidRequest(f"{entry.id} only makes and edits images.")
    if params.task == "edit" and not params.images:
        raise InvalidRequest("An edit needs an image.")
    if len(params.images) > MAX_IMAGES:
        raise InvalidRequest(f"{entry.id} takes at most {MAX_IMAGES} images.")


def _size(model: str, width: int, height: int) -> str:
    """As asked, or for GPT Image the nearest size of that shape that it takes."""
    if not _GPT_IMAGE.search(model):
        return f"{width}x{height}"
    long, short = max(width, height), min(width, height)
    if long > _MAX_RATIO * short:
        raise InvalidRequest(f"{model} makes no image with one side over {_MAX_RATIO} times the other.")
    sides = ((side, math.ceil(side * short / long / 16) * 16) for side in range(16, _MAX_SIDE + 1, 16))
    allowed = (pair for pair in sides if _MIN_PIXELS <= math.prod(pair) <= _MAX_PIXELS)
    long, short = min(allowed, key=lambda pair: abs(pair[0] - long))
    return f"{long}x{short}" if width >= height else f"{short}x{long}"


def _fields(entry: ModelEntry, params: MediaParams) -> dict[str, Any]:
    model = entry.config.remote_model or entry.id
    # The API has no field for it.
    avoid = f"\n\nAvoid: {params.negative_prompt}" if params.negative_prompt else ""
    fields = entry.config.options | {"model": model, "prompt": params.prompt + avoid}
    if "size" not in fields:
        fields["size"] = _size(model, params.width, params.height)
    if params.quality:
        fields["quality"] = params.quality
    return fields


def _client(entry: ModelEntry, headers: dict[str, str]) -> httpx2.AsyncClient:
    url = httpx2.URL(entry.config.url or "")
    respell_socks()
    try:
        return httpx2.AsyncClient(
            base_url=url,
            headers=headers,
            timeout=httpx2.Timeout(None, connect=15),
            verify=_tls(),
            trust_env=not is_loopback(url.host),
        )
    except ValueError as error:
        raise Unavailable("The system's proxy is of no kind that can be used: HTTP or SOCKS.") from error


async def _request(entry: ModelEntry, params: MediaParams, folder: Path) -> bytes:
    config, fields = entry.config, _fields(entry, params)
    headers = {"authorization": f"Bearer {config.api_key}"} if config.api_key else {}
    part = "image[]" if len(params.images) > 1 else "image"
    files = [
        (part, (f"image-{number}.png", await asyncio.to_thread(path.read_bytes), "image/png"))
        for number, path in enumerate(params.images, 1)
    ]
    if params.mask:
        from appliance.media.generation.masks import as_transparency

        await asyncio.to_thread(as_transparency, params.mask, mask := folder / "mask.png")
        files.append(("mask", ("mask.png", await asyncio.to_thread(mask.read_bytes), "image/png")))
    async with _client(entry, headers) as client:
        if files:
            request = client.build_request("POST", "images/edits", data=fields, files=files)
        else:
            request = client.build_request("POST", "images/generations", json=fields)
        answer = await _send(client, request, entry)
        with contextlib.suppress(ValueError):
            match json.loads(answer):
                case {"data": [{"b64_json": str(text)}, *_]} if text:
                    return base64.b64decode(text.rpartition(",")[2])
                case {"data": [{"url": str(text)}, *_]} if text.startswith("data:"):
                    return base64.b64decode(text.rpartition(",")[2])
                case {"data": [{"url": str(text)}, *_]} if text:
                    url = (base := client.base_url).join(text)
                    if (url.scheme, url.netloc) != (base.scheme, base.netloc):
                        return await _fetch_elsewhere(url, base, entry)
                    return await _send(client, client.build_request("GET", url), entry)
    raise WorkerFailed(f"{_name(entry)} answered without an image: {_quoted(_message(answer), entry)}.")


async def _fetch_elsewhere(url: httpx2.URL, base: httpx2.URL, entry: ModelEntry) -> bytes:
    """Without the key, and not from the owner's network, into which a service has no business pointing."""
    fetcher = Fetcher(Settings(remote_media=True, remote_media_hosts=[base.host]))
    try:
        return await fetcher.fetch(str(url), MAX_BYTES)
    except ApplianceError as error:
        cause = _quoted(error, entry).partition(", and is not in the setting")[0]
        raise WorkerFailed(f"{_name(entry)} named an image that cannot be fetched: {cause}.") from None


async def _send(client: httpx2.AsyncClient, request: httpx2.Request, entry: ModelEntry) -> bytes:
    content = bytearray()
    async with contextlib.aclosing(await client.send(request, stream=True)) as response:
        async for part in response.aiter_bytes():
            content += part
            if len(content) > MAX_BYTES:
                raise WorkerFailed(f"{_name(entry)} sent over {MAX_BYTES >> 20} MB.")
    if response.is_success:
        return bytes(content)
    if request.method == "GET" and response.has_redirect_location:
        return await _fetch_elsewhere(request.url.join(response.headers["location"]), client.base_url, entry)
    status = response.status_code
    line = f"{_name(entry)} answered {status}: {_quoted(_message(content) or response.reason_phrase, entry)}."
    if status == 401:
        raise Unavailable(f"{_name(entry)} refused the key. Check the model's api_key.")
    if status in (400, 413, 422):
        raise InvalidRequest(line)
    if status < 500 or status == 503:
        raise Unavailable(line, retry_after=seconds_asked(response.headers))
    raise WorkerFailed(line)


def _message(content: bytes | bytearray) -> str:
    with contextlib.suppress(ValueError):
        match json.loads(content):
            case {"error": {"message": str(text)}} | {"error": str(text)} | {"message": str(text)}:
                return text
            case other:
                return json.dumps(other)
    return "it is not JSON; check the url" if content else ""
