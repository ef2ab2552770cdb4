"""Sogni's errors, and the paths that give them."""

from typing import Any

from appliance.service.problems import Problem

PATHS = (
    *("/v1/creative-agent/", "/v1/chat/runs", "/v1/replay/", "/v1/account/"),
    *("/v1/image/", "/v1/media/", "/v1/assets/", "/uploads/"),
)


def error_body(problem: Problem) -> dict[str, Any]:
    optional = {"details": problem.details, "retryAfter": problem.retry_after}
    body = {"status": "error", "message": problem.message, "errorCode": problem.status, "code": problem.code}
    return body | {name: value for name, value in optional.items() if value is not None}
