"""What a client is told of a failure, by any front end."""

import errno
import logging
from dataclasses import dataclass

from appliance import errors

log = logging.getLogger(__name__)

INVALID = "invalid_request_error"
_KINDS: dict[type[Exception], tuple[int, str, str]] = {
    errors.InvalidRequest: (400, INVALID, INVALID),
    errors.ContextExceeded: (400, INVALID, "context_length_exceeded"),
    errors.Unauthenticated: (401, "authentication_error", "authentication_error"),
    errors.GuestExpired: (401, "authentication_error", "guest_expired"),
    errors.OverBudget: (402, "insufficient_quota", "insufficient_quota"),
    errors.Forbidden: (403, "permission_error", "permission_denied"),
    errors.HttpsRequired: (403, "permission_error", "https_required"),
    errors.NotFound: (404, INVALID, "not_found"),
    errors.ModelNotFound: (404, INVALID, "model_not_found"),
    errors.Conflict: (409, INVALID, "conflict"),
    errors.Cancelled: (410, "server_error", "cancelled"),  # not a status that SDKs retry
    errors.TooLarge: (413, INVALID, "request_too_large"),
    errors.RateLimited: (429, "rate_limit_error", "rate_limit_exceeded"),
    errors.Unavailable: (503, "server_error", "server_error"),
    errors.InvalidOutput: (502, "server_error", "invalid_output"),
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
    details: object = None


def problem_for(error: Exception) -> Problem:
    if isinstance(error, errors.ApplianceError):
        status, kind, code = next(_KINDS[base] for base in type(error).__mro__ if base in _KINDS)
        if status >= 500:
            log.warning("%s", error)
        return Problem(status, kind, code, str(error), error.param, error.retry_after, error.details)
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EROFS, errno.EFBIG, errno.EACCES):
        return problem_for(errors.Unavailable(f"The server cannot use its disk: {error.strerror}."))
    log.error("A request failed unexpectedly", exc_info=error)
    return Problem(500, "server_error", "server_error", "An internal error; the server log has the details.")
