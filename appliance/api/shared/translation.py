"""What the dialects share in turning a request into a conversation."""

import json
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from appliance.api.http.body import decode_body, whole_characters
from appliance.chat.conversation import (
    Attachment,
    Conversation,
    InputWarning,
    Medium,
    Message,
    ToolCall,
    ToolSpec,
)
from appliance.errors import ApplianceError, InvalidRequest, invalid

MAX_MESSAGES = 10_000
MAX_TOOLS = 1024
MAX_TOOL_NAME_LENGTH = 128

StopString = Annotated[str, Meta(max_length=256)]
Domains = Annotated[list[Annotated[str, Meta(max_length=255)]], Meta(max_length=100)]
StopStrings = Annotated[list[StopString], Meta(max_length=256)]
EndUser = Annotated[str, Meta(max_length=512)]
TopLogprobs = Annotated[int, Meta(ge=0, le=20)]
ThinkingBudget = Annotated[int, Meta(ge=-1)]  # -1 states none
Effort = Literal["none", "minimal", "low", "medium", "high", "xhigh", "max"]

_AUDIO_OPEN, _AUDIO_CLOSE = "<audio_data_b64>", "</audio_data_b64>"
_BASE64_START = re.compile(r"\s*(data:[^,]{0,200},)?[\w+/\r\n-]{40}", re.ASCII)


def unsupported(request: object, *names: str) -> None:
    """Refuse the known fields that we cannot honour, unless they ask for nothing."""
    for name in names:
        if getattr(request, name):
            raise InvalidRequest(f"This server does not support {name}.", param=name)


def without_hosted(conversation: Conversation, names: list[str]) -> Conversation:
    """Tells the client, and the model, which would make up results that the client would pass on."""
    if not names:
        return conversation
    lacking = f"These tools are not available on this server: {', '.join(names)}."
    note = f"{lacking} If the request needs one, say so. Do not make up its results."
    first, *rest = conversation.messages
    if first.role == "system":
        messages = [replace(first, text=f"{first.text}\n\n{note}"), *rest]
    else:
        messages = [Message("system", note), first, *rest]
    return replace(conversation, messages=messages, warnings=(InputWarning("tools", lacking),))


def stop_strings(stop: str | list[str] | None) -> tuple[str, ...]:
    return tuple(filter(None, [stop] if isinstance(stop, str) else stop or []))


def effort_variables(effort: str | None) -> dict[str, Any]:
    """Templates know three levels."""
    if effort in (None, "none"):
        return {}
    return {"reasoning_effort": {"minimal": "low", "xhigh": "high", "max": "high"}.get(effort or "", effort)}


def tool_reference(name: str | None) -> str:
    return f"[The tool {name} is available]"


def first_budget(*budgets: int | None) -> int | None:
    return next((budget for budget in budgets if budget is not None and budget >= 0), None)


def checked_tools(
    tools: Iterable[ToolSpec], inside: str = "", schema: str = "parameters"
) -> tuple[ToolSpec, ...]:
    """The last of each name. `inside` and `schema` say where the dialect keeps a tool's name and schema."""
    specs: dict[str, ToolSpec] = {}
    for index, tool in enumerate(tools):
        place = f"tools[{index}]{inside}"
        if not 0 < len(tool.name) <= MAX_TOOL_NAME_LENGTH:
            raise invalid(f"{place}.name", f"Expected a name of 1 to {MAX_TOOL_NAME_LENGTH} characters.")
        # Go writes what is absent as null or "".
        parameters = {k: v for k, v in tool.parameters.items() if v not in (None, "")}
        kinds = parameters.get("type", "object")
        may_be_object = any(
            kind in ("object", "OBJECT") for kind in (kinds if isinstance(kinds, list) else [kinds])
        )
        if tool.strict and not may_be_object:
            raise invalid(f"{place}.{schema}", f"The arguments of {tool.name} must have the type object.")
        # Every dialect sends arguments as an object, so that is what the model is shown.
        specs[tool.name] = replace(
            tool, parameters=parameters | ({} if kinds == "object" else {"type": "object"})
        )
    return tuple(specs.values())


def custom_tool(name: str, description: str, grammar: str) -> ToolSpec:
    """OpenAI's tool that takes free text. To a model, it is a function with one parameter."""
    shown = f"\n\nThe input follows this grammar:\n{grammar}" if grammar else ""
    parameters = {"type": "object", "properties": {"input": {"type": "string"}}, "required": ["input"]}
    return ToolSpec(name, description + shown, parameters)


def custom_input(call: ToolCall) -> str:
    return str(json.loads(call.arguments)["input"])


def earlier_call(call_id: str, name: str, arguments: str | dict[str, Any]) -> ToolCall:
    """Clients keep a call that was cut off or garbled, so that must not end their conversation."""
    text = (
        arguments.strip() or "{}" if isinstance(arguments, str) else msgspec.json.encode(arguments).decode()
    )
    try:
        decode_body(text.encode(), dict[str, Any])
    except ApplianceError:  # templates take only an object
        text = msgspec.json.encode({"unreadable_arguments": text}).decode()
    return ToolCall(call_id, name, whole_characters(text.removeprefix("\ufeff").encode()).decode())


def ends_in_a_begun_reply(conversation: Conversation) -> bool:
    *earlier, last = conversation.messages
    return bool(earlier and last.role == "assistant" and last.text and not last.calls)


def continued(conversation: Conversation) -> Conversation:
    """The model goes on from the end of the last message. Its answer has begun, so it thinks no more."""
    is_bound = conversation.output.schema is not None or conversation.output.grammar
    if is_bound or conversation.tools.choice == "required":
        raise invalid(
            "messages", "A reply cannot be begun for the model when it follows a schema or grammar."
        )
    *earlier, last = conversation.messages
    output = replace(conversation.output, thinking=False)
    return replace(conversation, messages=earlier, prefill=last.text, output=output)


class Attachments(list[Attachment]):
    def add(
        self, medium: Medium, source: str | None, place: str, name: str = "", coarse: bool = False
    ) -> str:
        """Returns the text that stands for it."""
        if not source:
            raise invalid(
                place, f"It holds no {medium}. Send a data URI or base64; there are no file ids here."
            )
        self.append(Attachment(medium, source, place, " ".join(name[:200].split()), coarse))
        return self[-1].marker

    def within(self, text: str, place: str) -> str:
        """The text, with a marker for each clip between audio tags. Words about the tags stay words."""
        first, *rests = text.split(_AUDIO_OPEN)
        parts = [first]
        for rest in rests:
            clip, closed, after = rest.partition(_AUDIO_CLOSE)
            is_clip = closed and _BASE64_START.match(clip)
            parts.append(self.add("audio", clip.strip(), place) + after if is_clip else _AUDIO_OPEN + rest)
        return "".join(parts)
