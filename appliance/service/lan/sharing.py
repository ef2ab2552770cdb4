"""Opens a running server to the LAN, and closes it again."""

import asyncio
import contextlib
import ipaddress
import logging
import sys
from collections.abc import Iterable

from appliance.access.keys import KeyStore
from appliance.access.pairing import Pairing
from appliance.errors import ApplianceError, Conflict, InvalidRequest, Unavailable
from appliance.service.lan.addresses import EVERYWHERE, SERVICE_TYPE, https_port, lan_addresses, url_of
from appliance.service.lan.announcer import Announcer
from appliance.service.lan.encryption import Encryption
from appliance.service.lan.relay import Peer, Relay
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
    def __init__(self, launch: Startup, keys: KeyStore, announcer: Announcer) -> None:
        self.address: str | None = None  # while it is on
        self.pairing, self.encryption = Pairing(keys, launch.settings), Encryption(launch, keys)
        self._launch, self._settings, self._announcer = launch, launch.settings, announcer
        self.https_port = https_port(self._settings)
        tls = None if self._settings.tls_cert else self.encryption.context  # Granian ends the owner's
        host, source = (None, None) if self.is_always_open else (self._settings.host, RELAY_ADDRESS)
        self._relay = Relay((host, self._settings.port), source, MAX_CONNECTIONS, tls)
        self._opened = contextlib.ExitStack()
        self._second_port: asyncio.Server | None = None
        self._changing = asyncio.Lock()

    @property
    def url(self) -> str | None:
        return self.address and url_of("https", self.address, self.https_port)

    @property
    def is_always_open(self) -> bool:
        """Whether `host` serves the LAN anyway. Sharing then only adds HTTPS, pairs and announces."""
        return not is_loopback(self._settings.host)

    def choices(self, addresses: Iterable[str]) -> list[str]:
        host = self._settings.host
        return [host] if self.is_always_open and host not in EVERYWHERE else list(addresses)

    def relayed_from(self, address: str, port: int) -> Peer | None:
        """The true caller, if it came by the relay."""
        peer = self._relay.peer_at(address, port)
        if address == RELAY_ADDRESS and not (self.address and peer):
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
                if self.is_always_open:
                    await self._open_second_port()
                else:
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

    async def _open_second_port(self) -> None:
        """For HTTPS. Like the first, it then stays open."""
        if self._second_port or self._settings.tls_cert:
            return
        try:
            listener = await asyncio.to_thread(bind, self._settings.host, self.https_port)
        except ApplianceError as error:
            raise Conflict(
                f"Paired devices need HTTPS, and its port, {self.https_port}, cannot be opened."
                " Set https_port in settings.toml to a free one, and restart."
            ) from error
        self._second_port = await self._relay.listen(listener, _BACKLOG)

    async def offers_https(self) -> bool:
        """A server that is always open does so once it has been shared, and while it has guests."""
        if not self.is_always_open:
            return bool(self.address)
        if not self._second_port and await asyncio.to_thread(self.encryption.has_guests):
            async with self._changing:
                await self._open_second_port()
        return bool(self._second_port)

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
        if self._launch.private:
            return
        try:
            await self.offers_https()
            if (record := self._launch.home.shared_address).exists():
                await self.turn_on(record.read_text())
        except (ApplianceError, OSError, ValueError) as error:
            log.error("Sharing is off. %s", error)

    def stop_listening(self) -> None:
        self._opened.close()
        if self._second_port:
            self._second_port.close()

    async def close(self) -> None:
        self.stop_listening()
        await self._relay.close()
