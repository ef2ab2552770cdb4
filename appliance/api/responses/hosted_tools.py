"""The tools that OpenAI runs itself. This server has its web search, and says so of the rest."""

from typing import Any

from appliance.api.responses.mcp import is_ours
from appliance.api.responses.tools import OfferedTool
from appliance.errors import invalid
from appliance.tools.browsing import SEARCH, WebLimits

ITEM_PREFIX = "ws_"


def is_web_search(kind: object) -> bool:
    return isinstance(kind, str) and kind.startswith("web_search")


def web_search(tools: list[OfferedTool]) -> dict[str, WebLimits]:
    for index, tool in enumerate(tools):
        if is_web_search(tool.type):
            allowed, blocked = (
                (tool.filters.allowed_domains, tool.filters.blocked_domains) if tool.filters else ((), ())
            )
            live = tool.external_web_access is not False
            return {SEARCH: WebLimits(f"tools[{index}]", allowed or (), blocked or (), opens_pages=live)}
    return {}


def left_out(tools: list[OfferedTool]) -> list[str]:
    """Agents send some of these unasked, and work without them. An answer from no files would be false."""
    for index, tool in enumerate(tools):
        if tool.type == "file_search":
            raise invalid(f"tools[{index}]", "This server has no file_search. Send the files in the input.")
    others = (tool for tool in tools if tool.type not in ("function", "custom", "namespace"))
    return [*dict.fromkeys(t.type[:40] for t in others if not (is_ours(t) or is_web_search(t.type)))]


def search_item(result: dict[str, Any]) -> dict[str, Any]:
    given, sources = result["params"], result.get("sources", [])
    item = {"type": "web_search_call", "id": ITEM_PREFIX + result["tool_call_id"]}
    item["status"] = "completed" if result["ok"] else "failed"
    if result["tool"] != SEARCH:
        return item | {"action": {"type": "open_page", "url": given.get("url")}}
    query, links = given.get("query", ""), [{"type": "url", "url": each["url"]} for each in sources]
    action = {"type": "search", "query": query, "queries": [query], "sources": links}
    return item | {"action": action, "results": [{"type": "text_result"} | each for each in sources]}
