"""Trusts a server that made its own certificate, by the key that it had when the user first agreed."""

import hashlib
import socket
import ssl
from pathlib import Path
from urllib.parse import urlsplit

import httpx2

from appliance.errors import ApplianceError
from appliance.store.home import Home, write_private
from appliance.system.network.fingerprints import key_fingerprint

_PATIENCE_SECONDS = 10


def file_about(home: Home, url: str, suffix: str) -> Path:
    return home.root / "paired" / f"{hashlib.sha256(url.encode()).hexdigest()[:16]}{suffix}"


def _trusting_only(certificate: str) -> ssl.SSLContext:
    """Whatever name it is made out to."""
    context = ssl.create_default_context(cadata=certificate)
    context.check_hostname = False
    context.verify_flags = ssl.VERIFY_X509_PARTIAL_CHAIN
    return context


def _presented(url: str, context: ssl.SSLContext) -> str | None:
    """Its certificate, unless the context refuses that."""
    try:
        parts = urlsplit(url)
        with (
            socket.create_connection((parts.hostname, parts.port or 443), _PATIENCE_SECONDS) as connection,
            context.wrap_socket(connection, server_hostname=parts.hostname) as secured,
        ):
            return ssl.DER_cert_to_PEM_cert(secured.getpeercert(binary_form=True) or b"")
    except ssl.SSLCertVerificationError:
        return None
    except (OSError, ValueError) as error:
        raise ApplianceError(f"No answer from the server at {url}: {error}") from error


def trust(home: Home, url: str, *, may_ask: bool) -> ssl.SSLContext | bool:
    """How to verify this server. One that a known authority vouches for needs no pin."""
    pin = file_about(home, url, ".pin")
    if not url.startswith("https://"):
        return True
    if not pin.exists() and (not may_ask or _presented(url, httpx2.create_ssl_context(trust_env=False))):
        return True
    certificate = _presented(url, httpx2.create_ssl_context(verify=False)) or ""
    fingerprint = key_fingerprint(certificate.encode())
    if not pin.exists():
        print(f"{url} has the fingerprint {fingerprint}.")
        if input("Does its PC show the same when it shares? [y/N] ").strip().lower() not in ("y", "yes"):
            raise ApplianceError("Nothing was sent to it.")
        home.folder("paired")
        write_private(pin, fingerprint)
    elif pin.read_text("ascii", "ignore").strip() != fingerprint:
        raise ApplianceError(
            f"{url} now has another fingerprint, {fingerprint}, so nothing was sent to it."
            f" If its PC shows that one when it shares, delete {pin} and run `appliance chat` again."
        )
    return _trusting_only(certificate)
