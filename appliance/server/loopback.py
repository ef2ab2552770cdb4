"""Answers on the other loopback address too, since `localhost` may mean either.

Granian takes one socket, so connections are passed on to it. To keys that are bound to an address, they then
all come from the same one.
"""

import asyncio
import contextlib
import socket
import threading

from appliance.errors import ApplianceError
from appliance.service.lan.addresses import EVERYWHERE
from appliance.service.lan.relay import Relay
from appliance.service.lan.sockets import bind

_OTHER = {"127.0.0.1": "::1", "0.0.0.0": "::1", "::1": "127.0.0.1"}


async def _serve(other: socket.socket, host: str, port: int, backlog: int) -> None:
    server = await Relay((host, port)).listen(other, backlog)
    await server.serve_forever()


def serve_other_loopback(listener: socket.socket, backlog: int) -> None:
    """Until the process ends. Does nothing where there is no IPv6, or another program has that address."""
    host, port = listener.getsockname()[:2]
    if host not in _OTHER:
        return
    with contextlib.suppress(ApplianceError, OSError):
        other = bind(_OTHER[host], port)
        other.listen(backlog)
        serving = _serve(other, EVERYWHERE.get(host, host), port, backlog)
        threading.Thread(target=asyncio.run, args=(serving,), name="loopback", daemon=True).start()
