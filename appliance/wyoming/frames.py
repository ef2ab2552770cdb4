"""Reads and writes Wyoming's events, within limits that its package does not have."""

import asyncio
import contextlib
from typing import TypeVar, cast

import msgspec
from wyoming.event import Event, Eventable, async_read_event, async_write_event

from appliance.errors import Cancelled, InvalidRequest, TooLarge
from appliance.service.monitor.activity import STALL_SECONDS

T = TypeVar("T")

MAX_BYTES = 1 << 20  # of a frame's header, of its data, and of its payload
IDLE_SECONDS = 300.0  # for a header; an agent may call tools between two pieces of its answer
FRAME_SECONDS = 30.0  # for each part after it
_PARTING_SECONDS = 2


class Frames:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """The reader's own limit must be MAX_BYTES."""
        self._reader, self._writer = reader, writer

    async def readline(self) -> bytes:
        try:
            async with asyncio.timeout(IDLE_SECONDS):
                return await self._reader.readuntil()
        except asyncio.LimitOverrunError:
            raise TooLarge(f"A frame's header is over {MAX_BYTES:,} bytes.") from None
        except TimeoutError:
            raise Cancelled(f"No frame came for {IDLE_SECONDS:.0f} seconds.") from None

    async def readexactly(self, size: int) -> bytes:
        if size > MAX_BYTES:
            raise TooLarge(f"A frame's data and its payload may each have {MAX_BYTES:,} bytes.")
        try:
            async with asyncio.timeout(FRAME_SECONDS):
                return await self._reader.readexactly(size)
        except TimeoutError:
            raise Cancelled(f"A frame was not whole after {FRAME_SECONDS:.0f} seconds.") from None

    async def read(self) -> Event:
        """EOFError means that the client has finished."""
        try:
            event = await async_read_event(cast(asyncio.StreamReader, self))
        except (AttributeError, KeyError, TypeError, RecursionError):  # JSON of another shape
            event = None
        if not (event and isinstance(event.type, str)):
            raise InvalidRequest("This is not a Wyoming frame, which starts with a line of JSON with a type.")
        return event

    async def write(self, message: Eventable) -> None:
        try:
            async with asyncio.timeout(STALL_SECONDS):
                await async_write_event(message.event(), self._writer)
        except TimeoutError:
            raise ConnectionAbortedError from None

    async def part(self, last: Eventable) -> None:
        """Closing with input unread would reset the connection, and the client might lose this message."""
        with contextlib.suppress(OSError):
            async with asyncio.timeout(_PARTING_SECONDS):
                await self.write(last)
                self._writer.write_eof()
                while await self._reader.read(MAX_BYTES):
                    pass


def fields(event: Event, shape: type[T]) -> T:
    """The package's own classes check no types, and let lone surrogates through."""
    try:
        return msgspec.json.decode(msgspec.json.encode(event.data or {}), type=shape)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise InvalidRequest(f"Invalid {event.type}: {error}") from error
