"""Passes connections on to the server's own socket, since Granian takes only one. It can end their TLS."""

import asyncio
import contextlib
import logging
import socket
import ssl
from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

import anyio
from anyio.abc import ByteStream
from anyio.streams.tls import TLSStream

from appliance.access.keys import canonical_address
from appliance.errors import ApplianceError

log = logging.getLogger(__name__)

LINGER_SECONDS = 10
GREETING_SECONDS = 30  # for the first bytes and the handshake
_PIECE_BYTES = 1 << 16
_HANDSHAKE = b"\x16"  # the first byte of TLS, and of no HTTP request
_ENDED = (OSError, anyio.EndOfStream, anyio.BrokenResourceError)


@dataclass(frozen=True)
class Peer:
    address: str
    called: str  # this machine's address
    is_decrypted: bool = False


class _Connection(ByteStream):
    """asyncio cannot start TLS on a connection whose first bytes it has read, and anyio can."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer, self._peeked = reader, writer, b""

    async def peek(self) -> bytes:
        self._peeked = await self.receive()
        return self._peeked

    async def receive(self, max_bytes: int = _PIECE_BYTES) -> bytes:
        data = self._peeked or await self._reader.read(max_bytes)
        if not data:
            raise anyio.EndOfStream
        self._peeked = data[max_bytes:]
        return data[:max_bytes]

    async def send(self, item: bytes) -> None:
        self._writer.write(item)
        await self._writer.drain()

    async def send_eof(self) -> None:
        with contextlib.suppress(OSError, RuntimeError):  # uvloop's, if it is closed already
            self._writer.write_eof()

    async def aclose(self) -> None:
        self._writer.close()


async def _copy(source: ByteStream, target: ByteStream, under_target: _Connection) -> None:
    """However it ends, the other side learns of it: a client that leaves must cancel its request."""
    with contextlib.suppress(*_ENDED):
        while True:
            await target.send(await source.receive())
    await under_target.send_eof()


def _end(address: str, port: int) -> tuple[str, int]:
    return canonical_address(address.partition("%")[0]), port


class Relay:
    """The server sees every connection come from `source`, and asks `peer_at` whose each one is."""

    def __init__(
        self,
        target: tuple[str | None, int],
        source: str | None = None,
        max_each: int | None = None,
        tls: Callable[[str], Awaitable[ssl.SSLContext]] | None = None,
    ) -> None:
        """`max_each` limits the connections of one address. All together may have four times as many.

        A target without a host is at the address that was called. `tls` gives the context for that address.
        """
        self._peers: dict[tuple[str, int], Peer] = {}
        self._target, self._source, self._max_each, self._tls = target, source, max_each, tls
        self._counts = Counter[str]()
        self._tasks: set[asyncio.Task[None]] = set()  # the loop alone would not keep them

    def peer_at(self, address: str, port: int) -> Peer | None:
        return self._peers.get(_end(address, port)) if self._peers else None

    async def listen(self, listener: socket.socket, backlog: int) -> asyncio.Server:
        """Closing what it returns stops the listening, and leaves open connections alone."""
        return await asyncio.start_server(self._accept, sock=listener, backlog=backlog)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer, most = writer.get_extra_info("peername"), self._max_each
        if not peer or (most and (self._counts[peer[0]] >= most or self._counts.total() >= 4 * most)):
            writer.close()
            return
        self._counts[peer[0]] += 1
        self._tasks.add(task := asyncio.create_task(self._carry(peer[0], reader, writer)))
        task.add_done_callback(self._tasks.discard)

    async def _greet(self, caller: _Connection, called: str) -> ByteStream:
        async with asyncio.timeout(GREETING_SECONDS):
            if not (self._tls and (await caller.peek()).startswith(_HANDSHAKE)):
                return caller
            context = await self._tls(called)
            # HTTP marks its own ends, and browsers hang up without TLS's goodbye.
            return await TLSStream.wrap(
                caller, server_side=True, ssl_context=context, standard_compatible=False
            )

    async def _carry(self, peer: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(self._forget, peer)
            cleanup.callback(writer.close)
            caller, (called, _) = _Connection(reader, writer), _end(*writer.get_extra_info("sockname")[:2])
            try:
                outer = await self._greet(caller, called)
            except _ENDED:  # as every browser does before it shows its warning
                return
            except ApplianceError as error:
                log.error("A connection from %s was not passed on. %s", peer, error)
                return
            host, port = self._target
            try:
                answers, requests = await asyncio.open_connection(
                    host or called, port, local_addr=(self._source, 0) if self._source else None
                )
            except OSError as error:
                log.warning("A connection from %s was not passed on: %s", peer, error)
                return
            cleanup.callback(requests.close)
            end, server = _end(*requests.get_extra_info("sockname")[:2]), _Connection(answers, requests)
            self._peers[end] = Peer(peer, called, is_decrypted=outer is not caller)
            cleanup.callback(self._peers.pop, end, None)
            sending = asyncio.create_task(_copy(outer, server, server))
            cleanup.callback(sending.cancel)
            await _copy(server, outer, caller)
            await asyncio.wait([sending], timeout=LINGER_SECONDS)  # a phone that has left never hangs up

    def _forget(self, peer: str) -> None:
        self._counts -= Counter([peer])

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
