"""Announces the server's ports by mDNS, so that programs on the LAN find them."""

import asyncio
import logging
import re
import socket
from functools import partial
from typing import NoReturn

from appliance.service.lan.addresses import EVERYWHERE, lan_addresses
from appliance.store.settings import Settings
from appliance.system.background import Background

log = logging.getLogger(__name__)

CHECK_SECONDS = 30.0  # a network may come up after we do, and a lease may change


class Announcer:
    """It opens no socket until there is something to announce."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._background = Background()

    def announce(
        self, kind: str, port: int, properties: dict[str, str] | None = None, host: str | None = None
    ) -> "asyncio.Task[None] | None":
        """Until `close`, or until its task is cancelled. `kind` is a service type, such as _http._tcp."""
        if not self._settings.mdns:
            return None
        follow = partial(self._follow_address, kind, host or self._settings.host, port, properties or {})
        return self._background.repeat(f"Announcing port {port}", follow, CHECK_SECONDS)

    async def _address(self, host: str) -> str:
        """Only one: a client takes any that it is given, even that of a virtual adapter."""
        if host not in EVERYWHERE:
            return host
        return next(iter(await asyncio.to_thread(lan_addresses)), "127.0.0.1")

    async def _follow_address(self, kind: str, host: str, port: int, properties: dict[str, str]) -> NoReturn:
        from zeroconf import Error
        from zeroconf.asyncio import AsyncServiceInfo, AsyncZeroconf

        machine = (
            re.sub(r"[^A-Za-z0-9]+", "-", socket.gethostname().partition(".")[0])[:40].strip("-") or "pc"
        )
        while True:
            address = await self._address(host)
            service = AsyncServiceInfo(
                f"{kind}.local.",
                f"Appliance on {machine}.{kind}.local.",
                port=port,
                properties=properties,
                parsed_addresses=[address],
                server=f"appliance-{machine}-{port}.local.",  # the system answers for the machine's own name
            )
            try:
                async with AsyncZeroconf(interfaces=[address]) as responder:  # it says goodbye as it closes
                    await responder.async_register_service(service, allow_name_change=True)
                    await self._until_moved(host, address)
            except (OSError, RuntimeError, Error) as error:
                log.warning("Port %d is not announced on %s: %s", port, address, error)
                await self._until_moved(host, address)

    async def _until_moved(self, host: str, address: str) -> None:
        while await self._address(host) == address:
            await asyncio.sleep(CHECK_SECONDS)

    async def close(self) -> None:
        await self._background.close()
