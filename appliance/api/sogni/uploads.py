"""Sogni's way to bring a file: ask where to put it, PUT it there, and ask for its link."""

import asyncio
import secrets
from typing import Any

from litestar import get, put
from litestar.params import FromPath

from appliance.api.http.body import read_bytes
from appliance.api.http.routes import PUBLIC, STORAGE, UPLOADS, ApiRequest, Json
from appliance.api.sogni.common import success
from appliance.api.sogni.tickets import Slot, Tickets
from appliance.errors import NotFound, invalid
from appliance.system.lanes import working_for

_NAMES = "jobId", "type", "imageId", "id"
_OPTIONS: dict[str, Any] = {STORAGE: True, "query": [*_NAMES, "contentType"]}


def _tickets(request: ApiRequest) -> Tickets:
    tickets: Tickets = request.app.state.tickets
    return tickets


def _slot(request: ApiRequest) -> Slot:
    values = {name: request.query_params.get(name, "") for name in _NAMES}
    if not values["jobId"]:
        raise invalid("jobId", "This parameter is required. Any text that names the upload will do.")
    if long := next((name for name, value in values.items() if len(value) > 255), None):
        raise invalid(long, "It may have 255 characters.")
    return Slot(request.user.account, tuple(values.values()))


def _upload_url(request: ApiRequest) -> Json:
    _tickets(request).issue(secret := secrets.token_hex(16), _slot(request), request.user.key.id)
    return success(uploadUrl=f"{request.media_state().base_url}/uploads/{secret}")


def _download_url(request: ApiRequest) -> Json:
    if not (asset_id := _tickets(request).asset_in(_slot(request))):
        raise NotFound("Nothing has been uploaded with these parameters since the server started.")
    return success(downloadUrl=f"{request.media_state().base_url}/assets/{asset_id}")


@get("/v1/image/uploadUrl", opt=_OPTIONS)
async def image_upload_url(request: ApiRequest) -> Json:
    """Where to PUT a picture."""
    return _upload_url(request)


@get("/v1/media/uploadUrl", opt=_OPTIONS)
async def media_upload_url(request: ApiRequest) -> Json:
    """Where to PUT a clip or a sound."""
    return _upload_url(request)


@get("/v1/image/downloadUrl", opt=_OPTIONS)
async def image_download_url(request: ApiRequest) -> Json:
    """The link of the picture that was uploaded with these parameters."""
    return _download_url(request)


@get("/v1/media/downloadUrl", opt=_OPTIONS)
async def media_download_url(request: ApiRequest) -> Json:
    """The link of the clip or sound that was uploaded with these parameters."""
    return _download_url(request)


@get("/v1/assets/capabilities", opt={STORAGE: True})
async def asset_capabilities() -> Json:
    """There is no library of saved uploads, so the SDK uses the ordinary ones."""
    return success(enabled=False)


@put("/uploads/{secret:str}", opt={PUBLIC: True, UPLOADS: True})
async def put_upload(request: ApiRequest, secret: FromPath[str]) -> Json:
    """The file itself. The SDK sends no key here, so the address is the secret, and takes one file."""
    services, tickets = request.services, _tickets(request)
    with tickets.redeeming(secret) as ticket:
        await asyncio.to_thread(services.authenticator.key_by_id, ticket.key_id)  # it may have been revoked
        working_for.set(ticket.key_id)
        asset = await services.jobs.keep(ticket.slot.account, await read_bytes(request))
    tickets.fill(ticket.slot, asset.id)
    return success(downloadUrl=request.media_state().url(asset))
