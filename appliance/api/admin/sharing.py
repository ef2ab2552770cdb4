"""Sharing the server with the LAN, and pairing a device."""

import asyncio
import sys
from typing import Annotated

from litestar import Response, delete, get
from msgspec import Meta, Struct

from appliance.api.http.body import read_body
from appliance.api.http.routes import OWNER, PUBLIC, ApiRequest, action
from appliance.service.lan.addresses import lan_addresses

_QUIET_ZONE = 4  # modules, as the standard asks
FIREWALL_NOTE = "If Windows asks, allow Private networks. `appliance doctor` checks the firewall."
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
    code = sharing.pairing.new_code()
    assert sharing.address
    url = f"{sharing.url}/#pair={code.text}"
    invitation = Invitation(
        server_url=sharing.url,
        always_open=sharing.is_always_open,
        paired=sharing.pairing.paired,
        url=url,
        code=code.text,
        expires_at=code.expires,
        qr=qr_lines(url),
        address=sharing.address,
        addresses=addresses,
        notes=[FIREWALL_NOTE] if sys.platform == "win32" else [],
    )
    return Response(invitation, headers=_NO_STORE)


@delete("/admin/share", opt={OWNER: True})
async def stop_sharing(request: ApiRequest) -> None:
    """Close the server to the LAN. Replies that have begun go on, and paired devices keep their keys."""
    await request.services.sharing.turn_off()


@action("/pair", **{PUBLIC: True}, body=PairRequest, reply=Paired)
async def pair(request: ApiRequest) -> Response[Paired]:
    """Exchange a pairing code for a guest's key. Needs no key."""
    body, pairing = await read_body(request, PairRequest), request.services.sharing.pairing
    address = request.client.host if request.client else "0.0.0.0"
    name, secret = await asyncio.to_thread(pairing.pair, body.code, body.name, address, body.key)
    return Response(Paired(secret, name), headers=_NO_STORE)
