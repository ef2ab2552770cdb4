"""The check before every route: who is calling, and have they any requests left?"""

import asyncio
import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext
from urllib.parse import urlsplit

from litestar.datastructures import Headers, MutableScopeHeaders
from litestar.types import ASGIApp, Message, Receive, Scope, Send

from appliance.access.callers import Caller
from appliance.access.rate_limit import Allowance
from appliance.api.http.routes import GUESTS, MONITORING, OWNER, PUBLIC, STORAGE, VECTORS, is_in_the_clear
from appliance.errors import Forbidden, HttpsRequired
from appliance.service.services import Services
from appliance.service.startup import Startup
from appliance.store.reserve import Reserve
from appliance.system.awake import staying_awake
from appliance.system.lanes import Threads, working_for
from appliance.system.network.hosts import is_loopback
from appliance.system.scopes import current_scope

STORAGE_LIMIT = 600
VECTORS_FACTOR = 100
_CHECKING = Threads("keys", size=8, each=4)  # its own, so that it waits behind no work
_JSON_TYPES = ("application/json", "application/x-ndjson")
_UNCOUNTED = {PUBLIC, MONITORING, OWNER, STORAGE}


def gate(app: ASGIApp) -> ASGIApp:
    async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
        services: Services = scope["litestar_app"].state.services
        address, port = scope.get("client") or ("0.0.0.0", 0)
        if peer := services.sharing.relayed_from(address, int(port)):
            scope["client"], scope["state"]["peer"] = (peer.address, port), peer
            if peer.is_decrypted:
                scope["scheme"] = "https"
        is_feed = scope.get("method") == "GET" and bool(scope["route_handler"].opt.get("streams"))
        with services.activity.serving(watches=is_feed):
            working_for.set(f"address {peer.address if peer else address}")  # until its key is known
            if not scope["route_handler"].opt.get(PUBLIC) and scope.get("method") != "OPTIONS":
                await _CHECKING.call(_admit, services, scope, bool(peer))  # both stores may be slow
                current_scope.set(scope["user"].account)
                working_for.set(scope["user"].key.id)
            is_deletion = scope.get("method") == "DELETE"
            try:
                # Work is posted. Monitors and clients that poll must not keep the PC awake for ever.
                with (
                    services.activity.of_key(scope["user"].key.id) if scope.get("user") else nullcontext(),
                    staying_awake() if scope.get("method") == "POST" else nullcontext(),
                ):
                    async with _with_room(services.database.reserve) if is_deletion else nullcontext():
                        await app(scope, receive, send)
            finally:
                scope["litestar_app"].state.uploads.release(scope)

    return guarded


@asynccontextmanager
async def _with_room(reserve: Reserve) -> AsyncIterator[None]:
    """So that one can delete on a full disk."""
    try:
        await asyncio.shield(asyncio.to_thread(reserve.borrow))
        yield
    finally:
        await asyncio.shield(asyncio.to_thread(reserve.give_back))


def _admit(services: Services, scope: Scope, is_relayed: bool) -> None:
    headers = Headers.from_scope(scope)
    address = (scope.get("client") or ("0.0.0.0", 0))[0]
    scope["user"] = caller = services.authenticator.identify(_credential(headers), address)
    if caller.key.guest and is_in_the_clear(scope):
        raise HttpsRequired(
            "A paired device's key is accepted only over HTTPS. Reload the page, or use https://."
        )
    if is_relayed and caller.key.owner and not services.sharing.is_always_open:
        raise Forbidden(
            "The owner's key is not accepted through sharing. Pair this device, or add a key for it."
        )
    if caller.by_address:
        _refuse_web_pages(services.launch, headers)
    limit = caller.rate_limit(services.settings.rate_limit)
    options = scope["route_handler"].opt
    if options.get(OWNER) and not caller.is_owner:
        raise Forbidden("This needs the owner's key.")
    if caller.key.guest and not options.get(GUESTS):
        raise Forbidden("A guest's key is for chat and speech. Ask the owner for a key of your own.")
    if not limit or (caller.is_owner and options.keys() & {MONITORING, OWNER, STORAGE}):
        return
    window = caller.key.id
    if options.get(STORAGE):
        window, limit = f"{window}:storage", STORAGE_LIMIT
    elif options.get(VECTORS):
        window, limit = f"{window}:vectors", limit * VECTORS_FACTOR
    scope["state"]["allowance"] = allowance = services.limiter.spend(window, limit)
    allowance.require_granted()


def _credential(headers: Headers) -> str | None:
    scheme, _, value = headers.get("authorization", "").partition(" ")
    bearer = value if scheme.lower() == "bearer" else ""
    return (bearer or headers.get("api-key") or headers.get("x-api-key") or "").strip() or None


def _host_of(url: str) -> str | None:
    try:
        return urlsplit(url).hostname
    except ValueError:
        return None


def _refuse_web_pages(launch: Startup, headers: Headers) -> None:
    """Where no key is needed, any site that the user visits could otherwise send requests."""
    no_auth = launch.no_auth
    if no_auth and not is_loopback(_host_of("//" + headers.get("host", "localhost"))):
        raise Forbidden("Without authentication, the Host header must be localhost or a loopback address.")
    origin = headers.get("origin")
    if (
        origin
        and origin not in launch.settings.cors_origins
        and not (no_auth and is_loopback(_host_of(origin)))
    ):
        raise Forbidden("A web page needs a key, unless its origin is listed in cors_origins.")


async def stamp_response(message: Message, scope: Scope) -> None:
    """Count each response and add its charset and the rate-limit headers, errors included."""
    if message["type"] != "http.response.start":
        return
    services: Services = scope["litestar_app"].state.services
    services.metrics.responses.labels(scope.get("path_template", "none"), message["status"]).inc()
    caller: Caller | None = scope.get("user")
    quiet = scope.get("route_handler") and scope["route_handler"].opt.keys() & _UNCOUNTED
    if not quiet or message["status"] in (401, 403, 429):
        services.activity.count(caller.key.name if caller else None, message["status"])
    allowance: Allowance | None = scope["state"].get("allowance")
    headers = MutableScopeHeaders.from_message(message)
    if headers.get("content-type") in _JSON_TYPES:  # PowerShell 5 would read it as Latin-1
        headers["content-type"] += "; charset=utf-8"
    if allowance:
        headers["x-ratelimit-limit-requests"] = str(allowance.limit)
        headers["x-ratelimit-remaining-requests"] = str(allowance.remaining)
        headers["x-ratelimit-reset-requests"] = f"{math.ceil(allowance.reset_in)}s"
