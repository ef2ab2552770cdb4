"""Anthropic's errors, and the paths that give them."""

from typing import Any

from appliance.service.problems import INVALID, Problem

PATHS = ("/v1/messages",)
_TYPES = {
    401: "authentication_error",
    402: "billing_error",
    403: "permission_error",
    404: "not_found_error",
    413: "request_too_large",
    429: "rate_limit_error",
    503: "overloaded_error",
}


def error_body(problem: Problem) -> dict[str, Any]:
    kind = _TYPES.get(problem.status, INVALID if problem.status < 500 else "api_error")
    return {"type": "error", "error": {"type": kind, "message": problem.message}}
