"""Routes about the server itself."""

import asyncio

from litestar import Response, get
from msgspec import Struct
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from appliance.api.http.body import read_body
from appliance.api.http.routes import MONITORING, PUBLIC, ApiRequest, action, is_local
from appliance.errors import Forbidden


class Health(Struct, omit_defaults=True):
    status: str
    cause: str | None = None


class TokenRequest(Struct):
    expires_in: int = 3600


class IssuedToken(Struct, kw_only=True):
    token: str
    expires_at: int


@get("/health", opt={PUBLIC: True, "reply": Health})
async def health(request: ApiRequest) -> Response[Health]:
    """200 when the default model can answer; otherwise 503 with loading, paused or error. Needs no key."""
    status = request.services.models.status
    # A cause may quote the owner's files, so without a key it is told only on this machine.
    answer = Health(status, request.services.problem if is_local(request.scope) else None)
    if status == "ok":
        return Response(answer)
    return Response(answer, status_code=503, headers={"retry-after": "1"})


@get("/metrics", media_type="text/plain", opt={MONITORING: True})
async def metrics(request: ApiRequest) -> Response[bytes]:
    """Metrics in Prometheus's text format."""
    text = generate_latest(request.services.metrics.registry)
    return Response(text, headers={"content-type": CONTENT_TYPE_LATEST})


@action("/v1/auth/tokens", body=TokenRequest)
async def create_token(request: ApiRequest) -> IssuedToken:
    """Exchange a key for a short-lived JWT that shares its models and rate limit."""
    body = await read_body(request, TokenRequest)
    if request.user.by_token or request.user.by_address:
        raise Forbidden("Only a request that carries an API key can create a token.")
    signer = request.services.signer
    token, expires = await asyncio.to_thread(signer.sign, request.user.key.id, body.expires_in)
    return IssuedToken(token=token, expires_at=expires)
