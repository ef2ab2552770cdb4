"""Sends a reply, streamed or whole, and stops the work the moment that the client leaves."""

import asyncio
import json
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine
from contextlib import aclosing
from typing import Any, Generic, TypeVar

import msgspec
from litestar.response.base import ASGIResponse
from litestar.types import Receive, Scope, Send

from appliance.chat.events import Started
from appliance.errors import Cancelled
from appliance.service.monitor.activity import STALL_SECONDS, stoppable
from appliance.service.problems import Problem, problem_for

KEEP_ALIVE_SECONDS = 10.0
WARNINGS_HEADER = "x-input-warnings"
_MAX_HEADER_BYTES = 3000  # proxies refuse much more
_STREAM_HEADERS = [(b"cache-control", b"no-cache"), (b"x-accel-buffering", b"no")]

E = TypeVar("E")


class Writer(ABC, Generic[E]):
    """A dialect's side of a reply."""

    media_type = b"text/event-stream; charset=utf-8"

    def headers(self) -> dict[str, str]:
        """Asked for after the first event."""
        return {}

    def keep_alive(self) -> bytes:
        """SDKs drop a comment before their users' timers see it, so each dialect has an empty event too."""
        return b": keep-alive\n\n"

    def quiet_seconds(self) -> float | None:
        """If `keep_alive` is wanted sooner than usual."""
        return None

    @abstractmethod
    def frames(self, event: E) -> bytes: ...

    @abstractmethod
    def last_frames(self, problem: Problem | None) -> bytes: ...

    def whole(self, events: list[E]) -> Any:
        """The reply when it is not streamed."""
        return events[-1]

    async def conclude(self) -> None:
        """Runs after the last event, and before the client learns that the reply is complete."""


def sse(data: Any, name: str | None = None) -> bytes:
    return (f"event: {name}\n".encode() if name else b"") + b"data: " + msgspec.json.encode(data) + b"\n\n"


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


class Outcome(ASGIResponse):
    """The result of work that may take long: JSON, unless it is a response itself."""

    def __init__(self, work: Callable[[], Awaitable[Any]]) -> None:
        super().__init__()
        self._work = work

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def deliver() -> None:
            with stoppable():
                result = await self._work()
            await (result if isinstance(result, ASGIResponse) else as_json(result))(scope, receive, send)

        await until_disconnect(receive, deliver())


def as_json(value: Any, headers: dict[str, str] | None = None) -> ASGIResponse:
    return ASGIResponse(body=msgspec.json.encode(value), media_type="application/json", headers=headers)


class Reply(ASGIResponse, Generic[E]):
    """Whatever fails before the first event is an ordinary HTTP error."""

    def __init__(self, events: AsyncGenerator[E], writer: Writer[E], *, stream: bool) -> None:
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
            with stoppable():
                received = [event async for event in events]
            whole = self._writer.whole(received)
        await self._writer.conclude()
        await as_json(whole, self._headers(next(iter(received), None)))(scope, receive, send)

    def _headers(self, first: E | None) -> dict[str, str]:
        if not (isinstance(first, Started) and first.warnings):
            return self._writer.headers()
        kept = [{"param": each.param, "message": each.message[:200]} for each in first.warnings[-32:]]
        while len(value := json.dumps(kept).replace("\x7f", " ")) > _MAX_HEADER_BYTES:
            del kept[0]  # the caller has had the earlier messages' before
        return self._writer.headers() | {WARNINGS_HEADER: value}

    async def _send_stream(self, first: E, send: Send) -> None:
        headers = [(b"content-type", self._writer.media_type), *_STREAM_HEADERS]
        headers += [(name.encode(), value.encode()) for name, value in self._headers(first).items()]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        self._last_sent = time.monotonic()
        heartbeat = asyncio.create_task(self._keep_alive(send))
        problem = None
        try:
            with stoppable():
                await self._send(send, self._writer.frames(first))
                async for event in self._events:
                    await self._send(send, self._writer.frames(event))
            await self._writer.conclude()
        except Exception as error:
            problem = problem_for(error)
        finally:
            heartbeat.cancel()
            await self._events.aclose()
        await send(
            {"type": "http.response.body", "body": self._writer.last_frames(problem), "more_body": False}
        )

    async def _send(self, send: Send, frames: bytes) -> None:
        if frames:
            self._last_sent = time.monotonic()
            try:
                async with asyncio.timeout(STALL_SECONDS):
                    await send({"type": "http.response.body", "body": frames, "more_body": True})
            except TimeoutError:  # or it would keep its model loaded for good
                raise Cancelled(f"The client read nothing for {STALL_SECONDS:.0f} seconds.") from None

    async def _keep_alive(self, send: Send) -> None:
        while True:
            seconds = self._writer.quiet_seconds() or KEEP_ALIVE_SECONDS
            await asyncio.sleep(self._last_sent + seconds - time.monotonic())
            if time.monotonic() - self._last_sent >= seconds:
                self._last_sent = time.monotonic()  # even if there is nothing to send, as in plain sound
                await self._send(send, self._writer.keep_alive())
