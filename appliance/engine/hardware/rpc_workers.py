"""Pairs a server with the RPC workers that lend it their devices, and reaches them through a tunnel."""

import base64
import json
import re
import secrets
import socket
import ssl
import threading
import time
from dataclasses import replace

import msgspec

from appliance.engine.llama.drivers.device import Device
from appliance.engine.llama.gpu.devices import worker_devices
from appliance.errors import ApplianceError, InvalidRequest, Unavailable
from appliance.models.config import ENDPOINT
from appliance.store.home import Home, write_private
from appliance.system.network.hosts import is_loopback
from appliance.system.network.tunnel import Address, Tunnel, tls_context

_ANSWER_SECONDS = 5
_LETTERS = 20  # of base 32. Whoever hears a handshake can test guesses offline, so it needs all 100 bits.
_MISREAD = str.maketrans("018", "OIB", "- ")

_tunnels: dict[str, Tunnel] = {}  # llama.cpp remembers a worker by its address, so each keeps its own
_opening = threading.Lock()


def _spelled(code: str) -> str:
    letters = code.strip().upper().translate(_MISREAD)
    if not re.fullmatch(f"[A-Z2-7]{{{_LETTERS}}}", letters):
        raise InvalidRequest(
            f"A worker's code has {_LETTERS} letters and digits. `appliance worker` shows it."
        )
    return "-".join(re.findall("....", letters))


def own_code(home: Home, *, anew: bool = False) -> str:
    """That of this PC as a worker."""
    if anew or not home.worker_key.exists():
        write_private(
            home.worker_key, _spelled(base64.b32encode(secrets.token_bytes(15))[:_LETTERS].decode())
        )
    try:
        return _spelled(home.worker_key.read_text("ascii", "replace"))
    except InvalidRequest:
        raise ApplianceError(f"{home.worker_key} is damaged. Pass --new-code, and pair again.") from None


def guard(listener: socket.socket, raw: Address, code: str) -> None:
    """Admits the paired server to the raw port, once that is open: its llama.cpp would abort on a refusal."""
    tls = tls_context(code, listens=True)

    def wait() -> None:
        while True:
            try:
                socket.create_connection(raw).close()
                break
            except OSError:
                time.sleep(0.05)
        Tunnel(listener, raw, inward=tls)

    threading.Thread(target=wait, daemon=True).start()


def _codes(home: Home) -> dict[str, str]:
    try:
        return msgspec.json.decode(home.paired_workers.read_bytes(), type=dict[str, str])
    except FileNotFoundError:
        return {}
    except msgspec.DecodeError as error:
        raise ApplianceError(f"{home.paired_workers} is damaged. Delete it, and pair again.") from error


def _address(endpoint: str) -> Address:
    host, _, port = endpoint.rpartition(":")
    if not re.match(ENDPOINT, endpoint) or int(port) > 65535:
        raise InvalidRequest(
            f"A worker's address is HOST:PORT, such as 192.168.1.30:50052, not {endpoint!r}."
        )
    return host, int(port)


def _how_to_pair(endpoint: str) -> str:
    return f"Run `appliance pair-worker {endpoint} CODE` here, with the code that the worker shows."


def _greeted(endpoint: str, code: str) -> ssl.SSLContext:
    """llama.cpp would abort on any of these faults, so they are looked for first."""
    tls = tls_context(code, listens=False)
    try:
        with socket.create_connection(_address(endpoint), _ANSWER_SECONDS) as connection:
            tls.wrap_socket(connection).close()
    except ssl.SSLCertVerificationError as error:
        raise Unavailable(f"The worker {endpoint} has another code. {_how_to_pair(endpoint)}") from error
    except (ssl.SSLError, ConnectionResetError) as error:
        raise Unavailable(f"{endpoint} is not a worker of this version of Appliance.") from error
    except (OSError, UnicodeError) as error:
        raise Unavailable(
            f"The worker {endpoint} does not answer. Run `appliance worker` there.", retry_after=5
        ) from error
    return tls


def pair(home: Home, endpoint: str, code: str) -> None:
    _greeted(endpoint, code := _spelled(code))
    write_private(home.paired_workers, json.dumps(_codes(home) | {endpoint.lower(): code}, indent=1))


def lent_devices(home: Home, endpoint: str) -> list[Device]:
    """A worker on loopback, as at the end of an SSH tunnel, needs no pairing."""
    address = _address(endpoint)
    if not (code := _codes(home).get(endpoint.lower())):
        if is_loopback(address[0]):
            return worker_devices(endpoint)
        raise Unavailable(f"The worker {endpoint} is not paired with this server. {_how_to_pair(endpoint)}")
    tls = _greeted(endpoint, code)
    with _opening:
        if endpoint not in _tunnels:
            _tunnels[endpoint] = Tunnel(socket.create_server(("127.0.0.1", 0)), address, outward=tls)
        tunnel = _tunnels[endpoint]
        tunnel.outward = tls  # it may have been paired anew
    devices = worker_devices("{}:{}".format(*tunnel.address), endpoint)
    # Measured speeds and tunings are kept by the description, which would hold this run's port.
    return [replace(device, description=endpoint) for device in devices]
