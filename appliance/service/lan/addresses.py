"""Addresses at which the server is reached."""

import ipaddress
import re
import socket
from collections.abc import Iterable

import psutil

from appliance.store.settings import Settings
from appliance.system.network.hosts import is_loopback

EVERYWHERE = {"0.0.0.0": "127.0.0.1", "::": "::1"}
SERVICE_TYPE = "_appliance._tcp"  # in mDNS
# Adapters that lead to virtual machines, containers or a VPN, where no phone is.
_VIRTUAL = re.compile(
    r"vEthernet \((WSL|Default)|VirtualBox|VMware|vboxnet|vmnet|virbr|docker|br-|lxc|tun|tap|wg|zt"
    r"|ZeroTier|Tailscale|NordLynx|.*VPN",
    re.IGNORECASE,
)
_LAST_PORT = 65535
_VIRTUALBOX = "192.168.56."  # on Windows, its adapter is named like any other


def url_of(scheme: str, host: str, port: int) -> str:
    return f"{scheme}://{f'[{host}]' if ':' in host else host}:{port}"


def url_at(settings: Settings, host: str) -> str:
    return url_of("https" if settings.tls_cert else "http", host, settings.port)


def https_port(settings: Settings) -> int:
    """A second one where Granian itself has the first on the LAN, without TLS."""
    if settings.tls_cert or is_loopback(settings.host):
        return settings.port
    return settings.https_port or (settings.port + 1 if settings.port < _LAST_PORT else settings.port - 1)


def local_url(settings: Settings) -> str:
    return url_at(settings, EVERYWHERE.get(settings.host, settings.host))


def lan_addresses() -> dict[str, str]:
    """With the adapter of each; home networks first."""
    up = {name for name, status in psutil.net_if_stats().items() if status.isup}
    found = [
        (ipaddress.ip_address(address.address), name)
        for name, addresses in psutil.net_if_addrs().items()
        for address in addresses
        if name in up and address.family == socket.AF_INET
    ]
    usable = [
        (str(address), name) for address, name in found if not (address.is_loopback or address.is_link_local)
    ]
    return dict(sorted(usable, key=lambda pair: _remoteness(*pair)))


def _remoteness(address: str, adapter: str) -> tuple[bool, bool]:
    is_virtual = bool(_VIRTUAL.match(adapter)) or address.startswith(_VIRTUALBOX)
    return is_virtual, not address.startswith("192.168.")


def lan_urls(settings: Settings, addresses: Iterable[str]) -> list[str]:
    """Where other machines reach the server; nowhere if it listens on loopback."""
    if settings.host in EVERYWHERE:
        return [url_at(settings, address) for address in addresses]
    return [] if is_loopback(settings.host) else [url_at(settings, settings.host)]
