"""Ollama's errors, and the paths that give them."""

from typing import Any

from appliance.service.problems import Problem

PATHS = ("/api/",)


def error_body(problem: Problem) -> dict[str, Any]:
    return {"error": problem.message}
