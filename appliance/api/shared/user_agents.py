"""Knows coding agents by their User-Agent, since none of them can ask for a sampling preset."""

from appliance.api.http.routes import ApiRequest
from appliance.models.tiers import TaskProfile

_CODING_AGENTS = ("claude-cli/", "opencode/", "QwenCode/")


def usual_profile(request: ApiRequest) -> TaskProfile:
    return "coding" if request.headers.get("user-agent", "").startswith(_CODING_AGENTS) else "general"
