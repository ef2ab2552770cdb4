"""A use of a web tool, as the two blocks that Anthropic's own would make."""

from typing import Any

from appliance.tools.browsing import SEARCH, USED_UP

Json = dict[str, Any]


def web_blocks(result: Json) -> tuple[Json, Json]:
    name, use_id = result["tool"], f"srvtoolu_{result['tool_call_id'].removeprefix('call_')}"
    use = {"type": "server_tool_use", "id": use_id, "name": name, "input": result["params"]}
    return use, {"type": f"{name}_tool_result", "tool_use_id": use_id, "content": _content(result)}


def _content(result: Json) -> Json | list[Json]:
    if not result["ok"]:
        return {"type": f"{result['tool']}_tool_result_error", "error_code": _error_code(result)}
    if result["tool"] == SEARCH:
        found = {"type": "web_search_result", "encrypted_content": "", "page_age": None}
        return [found | {"title": each["title"], "url": each["url"]} for each in result["sources"]]
    source = {"type": "text", "media_type": "text/plain", "data": result["message"]}
    document = {"type": "document", "source": source}
    return {"type": "web_fetch_result", "url": result["sources"][0]["url"], "content": document}


def _error_code(result: Json) -> str:
    if result["message"].startswith(USED_UP):
        return "max_uses_exceeded"
    codes = {"PARAMETER_INVALID": "invalid_tool_input", "PERMISSION_REQUIRED": "url_not_allowed"}
    return codes.get(
        result["error_type"], "unavailable" if result["tool"] == SEARCH else "url_not_accessible"
    )
