"""Checks of the port that the server is to listen on, and of its certificate."""

import ssl
from pathlib import Path

from appliance.errors import ApplianceError
from appliance.service.lan.sockets import bind
from appliance.service.startup import Startup


def claim(host: str, port: int) -> tuple[str, int]:
    """Check that something else could listen here, and return the numeric address."""
    with bind(host, port) as probe:
        bound_host, bound_port = probe.getsockname()[:2]
        return bound_host, bound_port


def tls_files(launch: Startup) -> tuple[Path, Path] | tuple[None, None]:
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
