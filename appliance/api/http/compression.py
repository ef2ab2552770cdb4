"""Inflates a request's body as it arrives, a piece at a time, so that its reader can stop at a limit."""

import asyncio
import zlib
from collections.abc import AsyncIterator

from appliance.errors import InvalidRequest

_PIECE_BYTES = 1 << 18
_GZIP_OR_ZLIB = zlib.MAX_WBITS | 32


async def inflated(parts: AsyncIterator[bytes], encoding: str) -> AsyncIterator[bytes]:
    if encoding not in ("gzip", "x-gzip", "deflate"):
        raise InvalidRequest(f"The Content-Encoding {encoding!r:.40} cannot be read. Send gzip, or none.")
    stream = zlib.decompressobj(_GZIP_OR_ZLIB)
    try:
        async for part in parts:
            while part:
                if stream.eof:  # gzip files may be joined
                    stream = zlib.decompressobj(_GZIP_OR_ZLIB)
                if piece := stream.decompress(part, _PIECE_BYTES):
                    yield piece
                part = stream.unused_data if stream.eof else stream.unconsumed_tail
                await asyncio.sleep(0)  # a little input can be a lot of work
    except zlib.error as error:
        raise InvalidRequest(f"The request body is not in its Content-Encoding, {encoding}.") from error
    if not stream.eof:
        raise InvalidRequest(f"The request body ends in the middle of its Content-Encoding, {encoding}.")
