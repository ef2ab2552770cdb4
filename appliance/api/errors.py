"""Turns failures into HTTP responses, in OpenAI's shape."""

import logging
from dataclasses import dataclass
from typing import Any

from litestar import Request, Response
from litestar.exceptions import HTTPException

from appliance import errors

log = logging.getLogger(__name__)

_INVALID = "invalid_request_error"
_KINDS: dict[type[Exception], tuple[int, str, str]] = {
    errors.InvalidRequest: (400, _INVALID, _INVALID),
    errors.ContextExceeded: (400, _INVALID, "context_length_exceeded"),
    errors.Unauthenticated: (401, "authentication_error", "authentication_error"),
    errors.Forbidden: (403, "permission_error", "permission_denied"),
    errors.NotFound: (404, _INVALID, "not_found"),
    errors.ModelNotFound: (404, _INVALID, "model_not_found"),
    errors.Cancelled: (410, "server_error", "cancelled"),  # not a status that SDKs retry
    errors.TooLarge: (413, _INVALID, "request_too_large"),
    errors.RateLimited: (429, "rate_limit_error", "rate_limit_exceeded"),
    errors.Unavailable: (503, "server_error", "server_error"),
    errors.ApplianceError: (502, "server_error", "server_error"),
}


@dataclass(frozen=True)
class Problem:
    status: int
    type: str
    code: str
    message: str
    param: str | None = None
    retry_after: int | None = None

    def body(self) -> dict[str, Any]:
        return {"error": {"message": self.message, "type": self.type, "param": self.param, "code": self.code}}


def problem_for(error: Exception) -> Problem:
    if isinstance(error, errors.ApplianceError):
        status, kind, code = next(_KINDS[base] for base in type(error).__mro__ if base in _KINDS)
        if status >= 500:
            log.warning("%s", error)
        return Problem(status, kind, code, str(error), error.param, error.retry_after)
    if isinstance(error, HTTPException) and error.status_code < 500:
        code = "not_found" if error.status_code == 404 else _INVALID
        return Problem(error.status_code, _INVALID, code, f"{error.detail}. /openapi.json lists the routes.")
    log.error("A request failed unexpectedly", exc_info=error)
    return Problem(500, "server_error", "server_error", "An internal error; the server log has the details.")


def error_response(_request: Request[Any, Any, Any], error: Exception) -> Response[Any]:
    problem = problem_for(error)
    headers = dict(error.headers or {}) if isinstance(error, HTTPException) else {}
    if problem.retry_after is not None:
        headers["retry-after"] = str(problem.retry_after)
    if problem.status == 401:
        headers["www-authenticate"] = "Bearer"
    return Response(problem.body(), status_code=problem.status, headers=headers)
