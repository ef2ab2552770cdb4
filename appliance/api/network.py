"""Addresses that the server listens on and is reached at."""

import errno
import ipaddress
import socket
import ssl
import sys
from pathlib import Path

import psutil

from appliance.api.launch import Launch, is_loopback
from appliance.errors import ApplianceError
from appliance.store.settings import Settings

_EVERYWHERE = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def claim(host: str, port: int) -> tuple[str, int]:
    """Check that we can listen here, and return the numeric address; port 0 picks a free one.

    Granian sets SO_REUSEPORT, so by itself it would silently share a port with another Granian.
    """
    try:
        candidates = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, kind, _, _, address = min(candidates, key=lambda found: found[0] != socket.AF_INET)
        with socket.socket(family, kind) as probe:
            if sys.platform != "win32":  # there, this option would steal the port instead
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind(address)
            bound_host, bound_port = probe.getsockname()[:2]
            return bound_host, bound_port
    except (OSError, UnicodeError) as error:
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            raise ApplianceError(f"Port {port} is already in use. Choose another with --port.") from error
        cause = getattr(error, "strerror", None) or error
        raise ApplianceError(f"Cannot listen on {host}, port {port}: {cause}.") from error


def tls_files(launch: Launch) -> tuple[Path, Path] | tuple[None, None]:
    """The certificate and its key, checked."""
    names = launch.settings.tls_cert, launch.settings.tls_key
    if not any(names):
        return None, None
    if not (names[0] and names[1]):
        raise ApplianceError("TLS needs both tls_cert and tls_key in settings.toml.")
    certificate, key = launch.home.root / names[0], launch.home.root / names[1]
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, password="")
    except OSError as error:
        cause = (
            "they are not a PEM certificate and its unencrypted key"
            if isinstance(error, ssl.SSLError)
            else error.strerror
        )
        raise ApplianceError(f"Cannot use {certificate} and {key} for TLS: {cause}.") from error
    return certificate, key


def _url(settings: Settings, host: str) -> str:
    scheme = "https" if settings.tls_cert else "http"
    return f"{scheme}://{f'[{host}]' if ':' in host else host}:{settings.port}"


def local_url(settings: Settings) -> str:
    return _url(settings, _EVERYWHERE.get(settings.host, settings.host))


def lan_addresses() -> list[str]:
    up = {name for name, status in psutil.net_if_stats().items() if status.isup}
    found = [
        ipaddress.ip_address(address.address)
        for name, addresses in psutil.net_if_addrs().items()
        for address in addresses
        if name in up and address.family == socket.AF_INET
    ]
    usable = [str(address) for address in found if not (address.is_loopback or address.is_link_local)]
    return sorted(usable, key=lambda address: not address.startswith("192.168."))  # home networks first


def lan_urls(settings: Settings, addresses: list[str]) -> list[str]:
    """Where other machines reach the server; nowhere if it listens on loopback."""
    if settings.host in _EVERYWHERE:
        return [_url(settings, address) for address in addresses]
    return [] if is_loopback(settings.host) else [_url(settings, settings.host)]
