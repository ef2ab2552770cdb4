"""Tells when a model repeats itself, within a round or from round to round."""

import json
from dataclasses import replace

from appliance.chat.conversation import Message, ToolCall


def _meaning(call: ToolCall) -> tuple[str, str]:
    return call.name, json.dumps(json.loads(call.arguments), sort_keys=True)


def without_repeats(reply: Message) -> Message:
    """Of calls that mean the same, only the first stays."""
    first: dict[tuple[str, str], ToolCall] = {}
    for call in reply.calls:
        first.setdefault(_meaning(call), call)
    return replace(reply, calls=tuple(first.values()))


def goes_in_circles(done: list[Message]) -> bool:
    """Whether the latest rounds only repeat those before them, with the same results."""
    results = {message.tool_call_id: message.text for message in done if message.role == "tool"}
    rounds = [{(_meaning(call), results.get(call.id)) for call in m.calls} for m in done if m.calls]
    return any(rounds[-n:] == rounds[-2 * n : -n] for n in range(1, len(rounds) // 2 + 1))
