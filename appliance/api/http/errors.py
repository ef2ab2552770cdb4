"""Turns failures into HTTP responses."""

from collections.abc import Callable
from typing import Any

from litestar import Response
from litestar.exceptions import HTTPException

from appliance.service.problems import INVALID, Problem, problem_for

ErrorShape = Callable[[Problem], dict[str, Any]]


def error_body(problem: Problem) -> dict[str, Any]:
    """For every route whose dialect has no shape of its own."""
    return {"error": {name: getattr(problem, name) for name in ("message", "type", "param", "code")}}


def error_response(error: Exception, shape: ErrorShape) -> Response[Any]:
    if isinstance(error, HTTPException) and error.status_code < 500:
        code = "not_found" if error.status_code == 404 else INVALID
        problem = Problem(
            error.status_code, INVALID, code, f"{error.detail}. /openapi.json lists the routes."
        )
    else:
        problem = problem_for(error)
    headers = dict(error.headers or {}) if isinstance(error, HTTPException) else {}
    if problem.retry_after is not None:
        headers["retry-after"] = str(problem.retry_after)
    if problem.status == 401:
        headers["www-authenticate"] = "Bearer"
    return Response(shape(problem), status_code=problem.status, headers=headers)
