"""Opens a running server to the LAN, and closes it again."""

import asyncio
import contextlib
import ipaddress
import logging
import sys
from collections.abc import Iterable

from appliance.access.pairing import Pairing
from appliance.errors import ApplianceError, Conflict, InvalidRequest, Unavailable
from appliance.service.lan.addresses import EVERYWHERE, SERVICE_TYPE, lan_addresses, url_at
from appliance.service.lan.announcer import Announcer
from appliance.service.lan.relay import Relay
from appliance.service.lan.sockets import bind
from appliance.service.startup import Startup
from appliance.system.files import retry_if_locked
from appliance.system.network.hosts import is_loopback

log = logging.getLogger(__name__)

# Callers from the LAN reach the server from this address, so none can pass for a program on this machine.
RELAY_ADDRESS = "127.76.65.78"
MAX_CONNECTIONS = 64  # from one address
_BACKLOG = 128
_ALWAYS = 'Put host = "0.0.0.0" in settings.toml and restart, and then share.'


class Sharing:
    def __init__(self, launch: Startup, pairing: Pairing, announcer: Announcer) -> None:
        self.address: str | None = None  # while it is on
        self.pairing = pairing
        self._launch, self._settings, self._announcer = launch, launch.settings, announcer
        self._relay = Relay((self._settings.host, self._settings.port), RELAY_ADDRESS, MAX_CONNECTIONS)
        self._opened = contextlib.ExitStack()
        self._changing = asyncio.Lock()

    @property
    def url(self) -> str | None:
        return self.address and url_at(self._settings, self.address)

    @property
    def is_always_open(self) -> bool:
        """Whether `host` serves the LAN anyway. Sharing then only pairs and announces."""
        return not is_loopback(self._settings.host)

    def choices(self, addresses: Iterable[str]) -> list[str]:
        host = self._settings.host
        return [host] if self.is_always_open and host not in EVERYWHERE else list(addresses)

    def relayed_from(self, address: str, port: int) -> str | None:
        """The true address of a caller that came by the relay. None for any other."""
        if address != RELAY_ADDRESS:
            return None
        if not (self.address and (peer := self._relay.peers.get(port))):
            raise Unavailable("The owner has stopped sharing this server.")
        return peer

    async def turn_on(self, wanted: str | None = None) -> None:
        if self._launch.no_auth:
            raise Conflict(
                "A server started with --no-auth cannot be shared: anyone on the network could call."
            )
        if self._launch.private:
            raise Conflict("This server was started for one command, and cannot be shared.")
        async with self._changing:
            address = self._choose(wanted, self.choices(await asyncio.to_thread(lan_addresses)))
            if address == self.address:
                return
            with contextlib.ExitStack() as opening:  # if it fails, what was open stays so
                if not self.is_always_open:
                    opening.callback((await self._listen(address)).close)
                await asyncio.to_thread(retry_if_locked, self._launch.home.shared_address.write_text, address)
                scheme = {"scheme": "https" if self._settings.tls_cert else "http"}
                if announcing := self._announcer.announce(SERVICE_TYPE, self._settings.port, scheme, address):
                    opening.callback(announcing.cancel)
                self._opened.close()
                self.address, self._opened = address, opening.pop_all()

    def _choose(self, wanted: str | None, choices: list[str]) -> str:
        if wanted and wanted not in choices:
            known = ", ".join(choices) or "none"
            raise InvalidRequest(f"{wanted!r:.60} is not an address to share on: {known}.", param="address")
        private = [each for each in choices if self.is_always_open or ipaddress.ip_address(each).is_private]
        if chosen := wanted or (self.address if self.address in choices else next(iter(private), None)):
            return chosen
        if choices:
            raise Conflict(
                f"{choices[0]} is not a home network's address, so the internet may reach it."
                f" To share there anyway: appliance share on --address {choices[0]}"
            )
        raise Conflict("This machine is on no network. Connect it to Wi-Fi or a cable, and share again.")

    async def _listen(self, address: str) -> asyncio.Server:
        if ":" in self._settings.host or sys.platform == "darwin":  # there, loopback is a single address
            raise Conflict(f"This server cannot be opened to the LAN while it runs. {_ALWAYS}")
        try:
            listener = await asyncio.to_thread(bind, address, self._settings.port)
        except ApplianceError as error:
            raise Conflict(f"Cannot share on {address}. {error}") from error
        return await self._relay.listen(listener, _BACKLOG)

    async def turn_off(self) -> None:
        """Requests that have begun are answered to their end."""
        async with self._changing:
            self.address = None
            self.pairing.withdraw()
            self._opened.close()
            await asyncio.to_thread(
                lambda: retry_if_locked(self._launch.home.shared_address.unlink, missing_ok=True)
            )

    async def resume(self) -> None:
        """After the worker has restarted. A new server has deleted the file, and so starts unshared."""
        if self._launch.private or not (record := self._launch.home.shared_address).exists():
            return
        try:
            await self.turn_on(record.read_text())
        except (ApplianceError, OSError, ValueError) as error:
            log.error("Sharing is off. %s", error)

    def stop_listening(self) -> None:
        self._opened.close()

    async def close(self) -> None:
        self.stop_listening()
        await self._relay.close()
