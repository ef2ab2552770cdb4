"""Runs several event streams at once."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import TypeVar

T = TypeVar("T")


def merge(streams: list[AsyncGenerator[T]], at_once: int) -> AsyncGenerator[T]:
    """Their items as they come. One stream's failure ends them all."""
    return streams[0] if len(streams) == 1 else _interleave(streams, at_once)


async def _interleave(streams: list[AsyncGenerator[T]], at_once: int) -> AsyncGenerator[T]:
    items: asyncio.Queue[tuple[T] | Exception | None] = asyncio.Queue()
    places = asyncio.Semaphore(at_once)

    async def pump(stream: AsyncGenerator[T]) -> None:
        try:
            async with aclosing(stream), places:
                async for item in stream:
                    items.put_nowait((item,))
            items.put_nowait(None)
        except Exception as error:
            items.put_nowait(error)

    tasks = [asyncio.create_task(pump(stream)) for stream in streams]
    try:
        for _ in tasks:
            while item := await items.get():
                if isinstance(item, Exception):
                    raise item
                yield item[0]
    finally:
        for task in tasks:
            task.cancel()
