"""Passes connections on to the server's own socket, since Granian takes only one."""

import asyncio
import contextlib
import logging
import socket
from collections import Counter

log = logging.getLogger(__name__)

LINGER_SECONDS = 10
_PIECE_BYTES = 1 << 16


async def _copy(source: asyncio.StreamReader, target: asyncio.StreamWriter) -> None:
    """However it ends, the other side learns of it: a client that leaves must cancel its request."""
    with contextlib.suppress(OSError):
        while data := await source.read(_PIECE_BYTES):
            target.write(data)
            await target.drain()
    with contextlib.suppress(OSError, RuntimeError):  # uvloop's, if it is closed already
        target.write_eof()


class Relay:
    """The server sees every connection come from `source`. `peers` says whose each one is, by its port."""

    def __init__(
        self, target: tuple[str, int], source: str | None = None, max_each: int | None = None
    ) -> None:
        """`max_each` limits the connections of one address. All together may have four times as many."""
        self.peers: dict[int, str] = {}
        self._target, self._source, self._max_each = target, source, max_each
        self._counts = Counter[str]()
        self._tasks: set[asyncio.Task[None]] = set()  # the loop alone would not keep them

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

    async def _carry(self, peer: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(self._forget, peer)
            cleanup.callback(writer.close)
            try:
                answers, requests = await asyncio.open_connection(
                    *self._target, local_addr=(self._source, 0) if self._source else None
                )
            except OSError as error:
                log.warning("A connection from %s was not passed on: %s", peer, error)
                return
            cleanup.callback(requests.close)
            self.peers[port := requests.get_extra_info("sockname")[1]] = peer
            cleanup.callback(self.peers.pop, port, None)
            sending = asyncio.create_task(_copy(reader, requests))
            cleanup.callback(sending.cancel)
            await _copy(answers, writer)
            await asyncio.wait([sending], timeout=LINGER_SECONDS)  # a phone that has left never hangs up

    def _forget(self, peer: str) -> None:
        self._counts -= Counter([peer])

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
