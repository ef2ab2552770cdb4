"""Speaks ComfyUI's HTTP and WebSocket protocol."""

import asyncio
import contextlib
import functools
import hashlib
import json
from collections.abc import AsyncGenerator, AsyncIterator
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

import httpx2
import msgspec
from websockets.asyncio.client import connect
from websockets.exceptions import WebSocketException

from appliance.errors import InvalidRequest, Unavailable, WorkerFailed
from appliance.media.generation.comfyui.failures import one_line
from appliance.media.generation.comfyui.graph import Definition
from appliance.models.config import ModelConfig

MAX_OUTPUT_BYTES = 2**30
RECONNECT_SECONDS = 1.0
_tls = functools.cache(httpx2.create_ssl_context)  # making one holds up the event loop


class Unreachable(Unavailable, code="Unreachable"):
    """Neither ComfyUI nor a proxy in front of it gave an answer of ComfyUI's."""


class _Socket(connect):
    def process_redirect(self, exc: Exception) -> Exception:
        return exc  # the key is for this host alone


class Client:
    def __init__(self, config: ModelConfig) -> None:
        self._headers = {"authorization": f"Bearer {config.api_key}"} if config.api_key else {}
        try:
            self._http = httpx2.AsyncClient(
                base_url=config.url or "",
                headers=self._headers,
                trust_env=False,
                verify=_tls(),
                timeout=httpx2.Timeout(120, connect=5),  # it answers late while it loads a model
            )
        except httpx2.InvalidURL as error:
            raise Unavailable(f"The url of ComfyUI is not valid: {error}.") from error
        self.name = f"ComfyUI at {self._http.base_url.netloc.decode()}"

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._http.aclose()

    @contextlib.asynccontextmanager
    async def _open(self, method: str, path: str, **arguments: Any) -> AsyncIterator[httpx2.Response]:
        try:
            async with self._http.stream(method, path, **arguments) as response:
                status = response.status_code
                if status in (401, 403):
                    raise Unavailable(f"{self.name} answered {status}. Check the model's api_key.")
                if status == 413:
                    raise InvalidRequest(f"A file is too large for {self.name}; see its --max-upload-size.")
                if status in (502, 503, 504):
                    raise Unreachable(f"{self.name} answered {status}. Is it running?")
                if status != 200 and (status, path) != (400, "prompt"):
                    raise Unavailable(f"{self.name} answered {status} to /{path}. Check its url and its log.")
                yield response
        except httpx2.HTTPError as error:
            cause = one_line(error) or type(error).__name__
            raise Unreachable(f"Cannot reach {self.name} ({cause}). Is it running?") from error

    async def ask(self, path: str, **arguments: Any) -> dict[str, Any]:
        """A GET, or with arguments a POST."""
        async with self._open("POST" if arguments else "GET", path, **arguments) as response:
            content = await response.aread()
        with contextlib.suppress(ValueError):
            # Not msgspec: ComfyUI writes NaN.
            if isinstance(answer := json.loads(content or "{}"), dict):
                return answer
        raise Unavailable(f"The answer to /{path} is not that of a {self.name}. Check its url.")

    async def definition(self, class_type: str) -> Definition | None:
        found = (await self.ask(f"object_info/{quote(class_type, safe='')}")).get(class_type)
        return msgspec.convert(found, Definition, strict=False) if found else None

    async def upload(self, path: Path) -> str:
        """Returns what a loader calls the file. It goes to the folder that ComfyUI empties when it starts."""
        content = await asyncio.to_thread(path.read_bytes)
        digest = await asyncio.to_thread(hashlib.sha256, content)
        name = f"appliance-{digest.hexdigest()[:32]}{path.suffix}"
        stored = await self.ask("upload/image", files={"image": (name, content)}, data={"type": "temp"})
        return f"{stored['name']} [temp]"

    async def place_of(self, prompt_id: str) -> str | None:
        """Either "running" or "pending", while the job is in the queue."""
        queue = await self.ask("queue")
        for place in ("running", "pending"):
            if any(job[1] == prompt_id for job in queue[f"queue_{place}"]):
                return place
        return None

    async def download(self, file: dict[str, Any], target: Path) -> None:
        query = {key: file[key] for key in ("filename", "subfolder", "type") if key in file}
        async with self._open("GET", "view", params=query) as response:
            with target.open("wb") as output:
                async for part in response.aiter_bytes():
                    if output.tell() + len(part) > MAX_OUTPUT_BYTES:
                        raise WorkerFailed(f"ComfyUI's result is over {MAX_OUTPUT_BYTES >> 20} MB.")
                    output.write(part)

    async def events(self, client_id: str) -> AsyncGenerator[dict[str, Any], None]:
        """Without end. It reconnects by itself, and gives an empty event whenever the socket has failed."""
        base = self._http.base_url
        url = base.join(f"ws?clientId={client_id}").copy_with(scheme=base.scheme.replace("http", "ws"))
        while True:
            with contextlib.suppress(WebSocketException, OSError, ValueError):
                async with _Socket(
                    str(url),
                    additional_headers=self._headers,
                    proxy=None,
                    max_size=2**25,
                    open_timeout=5,
                    close_timeout=0.5,
                ) as socket:
                    async for message in socket:
                        if isinstance(message, str):  # the others are previews
                            yield json.loads(message)
            yield {}
            await asyncio.sleep(RECONNECT_SECONDS)
