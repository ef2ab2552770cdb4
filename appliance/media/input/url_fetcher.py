"""Fetches a URL that a request names, without letting it reach into the owner's network."""

import asyncio
import ipaddress
import socket
from collections.abc import Awaitable, Callable

import httpx2

from appliance.errors import InvalidRequest, TooLarge
from appliance.store.settings import Settings

MAX_REDIRECTS = 5
PATIENCE_SECONDS = 60
_AGENT = "Mozilla/5.0 (compatible; Appliance)"  # many sites refuse a library's own name
# IPv6 addresses that are gateways to an IPv4 one.
_TRANSLATED = ipaddress.ip_network("64:ff9b::/96"), ipaddress.ip_network("::/96")

Resolver = Callable[[str], Awaitable[list[str]]]


async def _resolve(host: str) -> list[str]:
    found = await asyncio.get_running_loop().getaddrinfo(host, None, type=socket.SOCK_STREAM)
    return [str(entry[4][0]) for entry in found]


def is_public(text: str) -> bool:
    address = ipaddress.ip_address(text)
    if isinstance(address, ipaddress.IPv6Address):
        if any(address in network for network in _TRANSLATED):
            return is_public(str(ipaddress.IPv4Address(address.packed[12:])))
        if address.is_site_local:
            return False
        address = address.ipv4_mapped or address.sixtofour or address
    return address.is_global and not address.is_multicast


class Fetcher:
    private_hosts = "the setting remote_media_hosts"  # where the owner lists them

    def __init__(self, settings: Settings, resolve: Resolver = _resolve) -> None:
        self._allowed = settings.remote_media
        self._listed = {host.lower() for host in settings.remote_media_hosts}
        self._resolve = resolve

    async def fetch(self, address: str, max_bytes: int) -> bytes:
        try:
            async with asyncio.timeout(PATIENCE_SECONDS):
                return await self._follow(httpx2.URL(address), max_bytes)
        except TimeoutError:
            raise InvalidRequest(f"The URL did not arrive within {PATIENCE_SECONDS} seconds.") from None
        except (httpx2.HTTPError, httpx2.InvalidURL, OSError, ValueError, OverflowError) as error:
            raise InvalidRequest(
                f"Cannot fetch the URL: {str(error)[:200] or type(error).__name__}."
            ) from error

    async def _follow(self, url: httpx2.URL, max_bytes: int) -> bytes:
        for _ in range(MAX_REDIRECTS + 1):
            # To the address that was checked: a second look-up could give another.
            pinned = url.copy_with(host=await self._checked_address(url))
            headers = {"host": url.netloc.decode(), "accept-encoding": "identity", "user-agent": _AGENT}
            async with (
                await asyncio.to_thread(httpx2.AsyncClient, trust_env=False, timeout=None) as client,
                client.stream(
                    "GET", pinned, headers=headers, extensions={"sni_hostname": url.raw_host.decode()}
                ) as response,
            ):
                if not response.has_redirect_location:
                    return await _content(response, max_bytes)
                url = url.join(response.headers["location"])
        raise InvalidRequest(f"The URL redirects more than {MAX_REDIRECTS} times.")

    async def _checked_address(self, url: httpx2.URL) -> str:
        if url.scheme not in ("http", "https") or not url.host or not 0 < (url.port or 80) < 65536:
            raise InvalidRequest("Expected a data URI, base64, or an http or https URL.")
        listed = url.host in self._listed
        if not (listed or self._allowed):
            raise InvalidRequest(
                "This server fetches no URLs unless its owner sets remote_media. Send a data URI instead."
            )
        addresses = await self._resolve(url.raw_host.decode())
        if not (listed or all(is_public(address) or address in self._listed for address in addresses)):
            raise InvalidRequest(f"{url.host} is a private address, and is not in {self.private_hosts}.")
        return min(addresses, key=lambda address: ":" in address)  # IPv4 first: it is the likelier to work


async def _content(response: httpx2.Response, max_bytes: int) -> bytes:
    if not response.is_success:
        raise InvalidRequest(f"The URL answered {response.status_code}.")
    content = bytearray()
    async for part in response.aiter_raw():
        content += part
        if len(content) > max_bytes:
            raise TooLarge(f"The file at the URL is over {max_bytes >> 20} MB.")
    return bytes(content)
