"""What every route is built from.

A route says how it differs in its `opt`: PUBLIC needs no key, OWNER needs the owner's, MONITORING is free for
the owner, and STORAGE has a limit of its own, since the terminal app saves as it streams and clients poll
their runs. So has VECTORS, since clients send a request for each chunk. UPLOADS takes large bodies.
Only a route with GUESTS is open to a guest's key.
"""

import re
from typing import Any

from litestar import Request, post
from litestar.handlers import HTTPRouteHandler
from litestar.types import Scope

from appliance.access.callers import Caller
from appliance.errors import invalid
from appliance.media.session import MediaState
from appliance.service.lan.addresses import local_url
from appliance.service.services import Services
from appliance.system.network.hosts import is_loopback

PUBLIC = "public"
GUESTS = "guests"
MONITORING = "monitoring"
OWNER = "owner"
STORAGE = "storage"
UPLOADS = "uploads"
VECTORS = "vectors"

Json = dict[str, Any]


class ApiRequest(Request[Caller, Any, Any]):
    @property
    def services(self) -> Services:
        services: Services = self.app.state.services
        return services

    def media_state(self) -> MediaState:
        """Links start with the address that this client used, unless the owner has set another."""
        host, settings = self.headers.get("host", ""), self.services.settings
        is_plain = re.fullmatch(r"[\w.:\[\]-]{1,255}", host)
        seen = f"{self.scope['scheme']}://{host}" if is_plain else local_url(settings)
        return MediaState((settings.public_url or seen).rstrip("/"))


def is_local(scope: Scope) -> bool:
    return is_loopback((scope.get("client") or ("",))[0].removeprefix("::ffff:"))


def is_in_the_clear(scope: Scope) -> bool:
    """Whether others on the network could read the request."""
    return scope["scheme"] != "https" and not is_local(scope)


def action(path: str, **opt: Any) -> HTTPRouteHandler:
    """A POST that creates no resource, and so answers 200."""
    return post(path, status_code=200, opt=opt)


def number(text: str | None, name: str, default: int) -> int:
    if not text:
        return default
    if not (text.isascii() and text.removeprefix("-").isdigit() and len(text) < 16):
        raise invalid(name, "Expected a whole number.")
    return int(text)
