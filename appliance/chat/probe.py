"""Finds what a template can do by trying it: its source says too little."""

from typing import Any

from appliance.chat.conversation import ToolSpec
from appliance.chat.template import ChatTemplate
from appliance.errors import InvalidRequest

_MARK = "PROBE-TEXT"
_PARAMETERS = {"properties": {"key": {"type": "string", "description": "A key."}}, "required": ["key"]}


def _render(template: ChatTemplate, messages: list[dict[str, Any]], **variables: Any) -> str:
    try:
        return template.render(messages, variables)
    except InvalidRequest:
        return ""


def shows_message(template: ChatTemplate, *roles: str, at: int) -> bool:
    messages = [{"role": role, "content": _MARK if i == at else "text"} for i, role in enumerate(roles)]
    return _MARK in _render(template, messages)


def lists_tools(template: ChatTemplate) -> bool:
    tools = [ToolSpec("probe", _MARK, _PARAMETERS).as_json()]
    return _MARK in _render(template, [{"role": "user", "content": "text"}], tools=tools)


def render_calls(template: ChatTemplate, *names: str) -> str:
    """A turn that calls these tools, each with its name in capitals as the argument."""
    calls: list[dict[str, Any]] = [
        {
            "id": f"{index:09}",
            "type": "function",
            "function": {"name": name, "arguments": {"key": name.upper()}},
        }
        for index, name in enumerate(names)
    ]
    results = [
        {"role": "tool", "tool_call_id": call["id"], "name": call["function"]["name"], "content": "text"}
        for call in calls
    ]
    messages: list[dict[str, Any]] = [
        {"role": "user", "content": "text"},
        {"role": "assistant", "content": "", "tool_calls": calls},
    ]
    tools = [ToolSpec(name, "A tool.", _PARAMETERS).as_json() for name in names]
    return _render(template, [*messages, *results], tools=tools)
