"""Sends a reply, streamed or whole, and stops the work the moment that the client leaves."""

import asyncio
import time
from collections.abc import AsyncGenerator, Coroutine
from contextlib import aclosing
from typing import Any, Protocol

import msgspec
from litestar.response.base import ASGIResponse
from litestar.types import Receive, Scope, Send

from appliance.api.errors import Problem, problem_for
from appliance.chat.events import Event

KEEP_ALIVE_SECONDS = 10.0
STREAM_HEADERS = [
    (b"content-type", b"text/event-stream; charset=utf-8"),
    (b"cache-control", b"no-cache"),
    (b"x-accel-buffering", b"no"),
]


class Writer(Protocol):
    """A dialect's side of a reply."""

    def frames(self, event: Event) -> bytes: ...

    def last_frames(self, problem: Problem | None) -> bytes: ...

    def whole(self, events: list[Event]) -> Any: ...


def sse(data: Any) -> bytes:
    return b"data: " + msgspec.json.encode(data) + b"\n\n"


async def until_disconnect(receive: Receive, work: Coroutine[Any, Any, None]) -> None:
    """Litestar cancels streams when the client leaves, but not plain handlers."""

    async def watch() -> None:
        while (await receive())["type"] != "http.disconnect":
            pass
        task.cancel()

    task = asyncio.create_task(work)
    watcher = asyncio.create_task(watch())
    try:
        await task
    except asyncio.CancelledError:
        if not watcher.done():
            raise
    finally:
        watcher.cancel()


class Reply(ASGIResponse):
    """Whatever fails before the first event is an ordinary HTTP error."""

    def __init__(self, events: AsyncGenerator[Event], writer: Writer, *, stream: bool) -> None:
        super().__init__()
        self._events = events
        self._writer = writer
        self._stream = stream
        self._last_sent = 0.0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await until_disconnect(receive, self._deliver(scope, receive, send))

    async def _deliver(self, scope: Scope, receive: Receive, send: Send) -> None:
        async with aclosing(self._events) as events:
            if self._stream:
                await self._send_stream(await anext(events), send)
                return
            body = msgspec.json.encode(self._writer.whole([event async for event in events]))
        await ASGIResponse(body=body, media_type="application/json")(scope, receive, send)

    async def _send_stream(self, first: Event, send: Send) -> None:
        await send({"type": "http.response.start", "status": 200, "headers": list(STREAM_HEADERS)})
        await self._send(send, self._writer.frames(first))
        heartbeat = asyncio.create_task(self._keep_alive(send))
        problem = None
        try:
            async for event in self._events:
                await self._send(send, self._writer.frames(event))
        except Exception as error:
            problem = problem_for(error)
        finally:
            heartbeat.cancel()
        await send(
            {"type": "http.response.body", "body": self._writer.last_frames(problem), "more_body": False}
        )

    async def _send(self, send: Send, frames: bytes) -> None:
        if frames:
            self._last_sent = time.monotonic()
            await send({"type": "http.response.body", "body": frames, "more_body": True})

    async def _keep_alive(self, send: Send) -> None:
        while True:
            await asyncio.sleep(self._last_sent + KEEP_ALIVE_SECONDS - time.monotonic())
            if time.monotonic() - self._last_sent >= KEEP_ALIVE_SECONDS:
                await self._send(send, b": keep-alive\n\n")
