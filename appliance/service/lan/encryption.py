"""Keeps a current certificate at hand for each address that is called."""

import asyncio
import ssl
from typing import TYPE_CHECKING

from appliance.access.keys import GUEST_DAYS, Key, KeyStore
from appliance.service.startup import Startup
from appliance.system.network.fingerprints import key_fingerprint

if TYPE_CHECKING:
    from appliance.service.lan.certificates import Certificate


class Encryption:
    def __init__(self, launch: Startup, keys: KeyStore) -> None:
        self._home, self._keys, self._owners = launch.home, keys, launch.settings.tls_cert
        self._certificates: dict[str, Certificate] = {}
        self._news: dict[str, str] = {}

    def _guests(self) -> list[Key]:
        return [key for key in self._keys.all() if key.guest and not key.revoked]

    def has_guests(self) -> bool:
        return bool(self._guests())

    def has_earlier_guests(self) -> bool:
        """Whether one last paired before there was HTTPS, and so may have its key in the HTTP page."""
        since = self._home.tls_key.stat().st_mtime if self._home.tls_key.exists() else 0
        return any((key.expires or 0) - GUEST_DAYS * 86400 < since for key in self._guests())

    def _read(self, address: str) -> "Certificate":
        from appliance.service.lan.certificates import certificate_for  # its library is large

        certificate, news = certificate_for(self._home, address, is_expected=self.has_guests())
        self._certificates[address] = certificate
        if news:
            self._news[address] = news
        return certificate

    async def certificate(self, address: str) -> "Certificate":
        known = self._certificates.get(address)
        return known if known and known.is_current else await asyncio.to_thread(self._read, address)

    async def context(self, address: str) -> ssl.SSLContext:
        return (await self.certificate(address)).context

    def check(self, address: str) -> tuple[str, bytes | None, str | None]:
        """Repairs the files. Gives the key's fingerprint, our own authority, and any news for the owner."""
        if self._owners:
            return key_fingerprint((self._home.root / self._owners).read_bytes()), None, None
        certificate = self._read(address)
        return certificate.fingerprint, certificate.authority_file, self._news.pop(address, None)
