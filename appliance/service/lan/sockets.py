"""Binds a port so that no other program can share it."""

import contextlib
import errno
import socket
import sys
from typing import Any

import psutil

from appliance.errors import ApplianceError
from appliance.service.lan.addresses import EVERYWHERE

_WINDOWS_FORBIDS = 10013  # WSAEACCES


def _is_listened_on(family: socket.AddressFamily, host: str, port: int) -> bool:
    return any(
        (other.status, other.family) == (psutil.CONN_LISTEN, family)
        and other.laddr
        and other.laddr.port == port
        and (other.laddr.ip == host or EVERYWHERE.keys() & {other.laddr.ip, host})
        for other in psutil.net_connections("tcp")
    )


def _bound(family: socket.AddressFamily, address: tuple[Any, ...], option: int | None) -> socket.socket:
    with contextlib.ExitStack() as on_failure:
        listener = on_failure.enter_context(socket.socket(family))
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # its connections inherit this
        if option is not None:
            listener.setsockopt(socket.SOL_SOCKET, option, 1)
        listener.bind(address)
        on_failure.pop_all()
    return listener


def _bound_alone(family: socket.AddressFamily, address: tuple[Any, ...]) -> socket.socket:
    if sys.platform == "win32":
        # Windows would give us 127.0.0.1 out of another program's 0.0.0.0, even with the option below.
        if address[1] and _is_listened_on(family, *address[:2]):
            raise OSError(errno.EADDRINUSE, "in use")
        with contextlib.suppress(OSError):  # the last server's closing connections prevent it for a while
            return _bound(family, address, socket.SO_EXCLUSIVEADDRUSE)
        return _bound(family, address, None)
    return _bound(family, address, socket.SO_REUSEADDR)  # which here means only to ignore those


def bind(host: str, port: int) -> socket.socket:
    """A socket that no other can share once it listens. Port 0 picks a free one."""
    try:
        candidates = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, _, _, _, address = min(candidates, key=lambda found: found[0] != socket.AF_INET)
        return _bound_alone(family, address)
    except (OSError, UnicodeError) as error:
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            raise ApplianceError(f"Port {port} is already in use. Choose another with --port.") from error
        if getattr(error, "winerror", None) == _WINDOWS_FORBIDS:
            raise ApplianceError(
                f"Windows has reserved port {port}, perhaps for Hyper-V. Choose another with --port."
            ) from error
        cause = getattr(error, "strerror", None) or error
        raise ApplianceError(f"Cannot listen on {host}, port {port}: {cause}.") from error
