"""Sharing the server with the LAN, and pairing a device."""

import asyncio
import hashlib
import sys
from typing import Annotated

from litestar import Response, delete, get
from msgspec import Meta, Struct

from appliance.api.http.body import read_body
from appliance.api.http.routes import OWNER, PUBLIC, ApiRequest, action, is_in_the_clear
from appliance.errors import HttpsRequired, NotFound
from appliance.service.lan.addresses import lan_addresses
from appliance.service.lan.relay import Peer

_QUIET_ZONE = 4  # modules, as the standard asks
FIREWALL_NOTE = "If Windows asks, allow Private networks. `appliance doctor` checks the firewall."
WARNING_NOTE = (
    "The browser will warn, as this PC made its own certificate: choose Advanced or Details, and go on."
)
_NO_STORE = {"cache-control": "no-store"}


class ShareRequest(Struct):
    address: str | None = None


class ShareState(Struct):
    server_url: str | None  # null while sharing is off
    always_open: bool  # `host` serves the LAN, shared or not
    paired: list[str]  # the keys that pairing has made since the engine started


class Invitation(ShareState):
    url: str  # what the QR code holds
    code: str
    expires_at: int
    qr: list[str]  # lines of block characters, to draw in black on white
    address: str
    addresses: list[str]  # that it could share on
    notes: list[str]
    authority_sha256: str | None = None  # of the one that the page offers to install


class PairingPorts(Struct):
    https_port: int | None  # where to go, for a caller whom the network can read
    http_port: int | None  # where one may have been before, for a caller of the server's own certificate
    has_earlier_guests: bool  # who paired there


class PairRequest(Struct):
    code: Annotated[str, Meta(max_length=256)]
    name: Annotated[str, Meta(max_length=1024)] = ""
    key: Annotated[str, Meta(max_length=1024)] = ""  # the device's expired key, to renew


class Paired(Struct):
    key: str
    name: str


def qr_lines(text: str) -> list[str]:
    """Two modules to a character, which makes them square."""
    import segno

    rows = [list(row) for row in segno.make_qr(text, error="L").matrix_iter(border=_QUIET_ZONE)]
    rows.append([0] * len(rows))  # their count is odd
    return [
        "".join(" ▀▄█"[top + 2 * bottom] for top, bottom in zip(upper, lower, strict=True))
        for upper, lower in zip(rows[::2], rows[1::2], strict=True)
    ]


@get("/admin/share", opt={OWNER: True})
async def get_sharing(request: ApiRequest) -> ShareState:
    """Whether the server is shared, and who has paired."""
    sharing = request.services.sharing
    return ShareState(sharing.url, sharing.is_always_open, sharing.pairing.paired)


@action("/admin/share", **{OWNER: True}, body=ShareRequest, reply=Invitation)
async def start_sharing(request: ApiRequest) -> Response[Invitation]:
    """Open the server to the LAN, and make a pairing code, which replaces the last. The body may be empty."""
    sharing, body = request.services.sharing, await read_body(request, ShareRequest)
    addresses = sharing.choices(await asyncio.to_thread(lan_addresses))
    await sharing.turn_on(body.address)
    address, server_url = sharing.address, sharing.url
    assert address
    fingerprint, authority, news = await asyncio.to_thread(sharing.encryption.check, address)
    notes = [news, WARNING_NOTE if authority else None, f"Fingerprint: {fingerprint}"]
    code = sharing.pairing.new_code()
    url = f"{server_url}/#pair={code.text}"
    invitation = Invitation(
        server_url=server_url,
        always_open=sharing.is_always_open,
        paired=sharing.pairing.paired,
        url=url,
        code=code.text,
        expires_at=code.expires,
        qr=qr_lines(url),
        address=address,
        addresses=addresses,
        notes=[*filter(None, notes), *([FIREWALL_NOTE] if sys.platform == "win32" else [])],
        authority_sha256=hashlib.sha256(authority).digest().hex(" ").upper() if authority else None,
    )
    return Response(invitation, headers=_NO_STORE)


@delete("/admin/share", opt={OWNER: True})
async def stop_sharing(request: ApiRequest) -> None:
    """Close the server to the LAN. Replies that have begun go on, and paired devices keep their keys."""
    await request.services.sharing.turn_off()


def _decrypted_peer(request: ApiRequest) -> Peer | None:
    peer: Peer | None = request.scope["state"].get("peer")
    return peer if peer and peer.is_decrypted else None


@get("/pair", opt={PUBLIC: True})
async def get_pairing_ports(request: ApiRequest) -> PairingPorts:
    """Where HTTPS is, for a device to ask before it sends a code or a guest's key. Needs no key."""
    sharing = request.services.sharing
    if _decrypted_peer(request):
        earlier = await asyncio.to_thread(sharing.encryption.has_earlier_guests)
        return PairingPorts(None, request.services.settings.port, earlier)
    should_move = is_in_the_clear(request.scope) and await sharing.offers_https()
    return PairingPorts(sharing.https_port if should_move else None, None, False)


@get("/pair/appliance.crt", opt={PUBLIC: True, "reply": None})
async def get_authority(request: ApiRequest) -> Response[bytes]:
    """An authority to install, which can vouch only for the certificate at this address. Needs no key."""
    if not (peer := _decrypted_peer(request)):
        raise NotFound("An authority is offered only at the shared HTTPS address, and not with tls_cert.")
    certificate = await request.services.sharing.encryption.certificate(peer.called)
    return Response(certificate.authority_file, media_type="application/x-x509-ca-cert", headers=_NO_STORE)


@action("/pair", **{PUBLIC: True}, body=PairRequest, reply=Paired)
async def pair(request: ApiRequest) -> Response[Paired]:
    """Exchange a pairing code for a guest's key. Needs no key, but HTTPS from another machine."""
    if is_in_the_clear(request.scope):
        raise HttpsRequired("Pairing needs HTTPS. Scan the QR code, or open the address that the PC shows.")
    body, pairing = await read_body(request, PairRequest), request.services.sharing.pairing
    address = request.client.host if request.client else "0.0.0.0"
    name, secret = await asyncio.to_thread(pairing.pair, body.code, body.name, address, body.key)
    return Response(Paired(secret, name), headers=_NO_STORE)
