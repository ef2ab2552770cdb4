"""Finds what a template can do by trying it: its source says too little."""

from typing import Any

from appliance.chat.conversation import Message, ToolCall, ToolSpec
from appliance.chat.templates.template import ChatTemplate
from appliance.errors import InvalidRequest

TEXT, THOUGHT = "PROBE-TEXT", "PROBE-THOUGHT"
QUESTION, ANSWER = Message("user", "text"), Message("assistant", "text")
CALL = ToolCall("0", "probe", "{}")
RESULT = Message("tool", "text", name=CALL.name, tool_call_id=CALL.id)
_PARAMETERS = {"properties": {"key": {"type": "string", "description": "A key."}}, "required": ["key"]}


def render(template: ChatTemplate, messages: list[dict[str, Any]], **variables: Any) -> str:
    """Empty if the template refuses."""
    try:
        return template.render(messages, variables)
    except InvalidRequest:
        return ""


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
    asked, reply = (
        {"role": "user", "content": "text"},
        {"role": "assistant", "content": "", "tool_calls": calls},
    )
    tools = [ToolSpec(name, "A tool.", _PARAMETERS).as_json() for name in names]
    # Some templates refuse a reply that has no field for its thinking.
    replies = [reply, reply | {"reasoning_content": ""}]
    return next(filter(None, (render(template, [asked, r, *results], tools=tools) for r in replies)), "")
