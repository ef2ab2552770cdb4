"""The body of a response, and how it becomes a conversation."""

import re
from collections.abc import Container
from dataclasses import replace
from typing import Annotated, Any, Literal

from msgspec import UNSET, Meta, Struct, UnsetType, field, json

from appliance.api.http.foreign_fields import PromptBody
from appliance.api.openai.content import Content, ContentPart, content_text
from appliance.api.openai.tool_types import NamedSchema
from appliance.api.responses import hosted_tools
from appliance.api.responses.mcp import REQUEST_PREFIX, McpServers, full_name
from appliance.api.responses.tools import OfferedTool, callable_tools, flat_name, flat_names
from appliance.api.shared.template_kwargs import with_template_kwargs
from appliance.api.shared.translation import (
    MAX_MESSAGES,
    MAX_TOOLS,
    Attachments,
    Effort,
    EndUser,
    ThinkingBudget,
    TopLogprobs,
    checked_tools,
    earlier_call,
    effort_variables,
    first_budget,
    unsupported,
    without_hosted,
)
from appliance.chat.conversation import (
    Conversation,
    Message,
    OutputFormat,
    SamplingOptions,
    Schema,
    ToolOptions,
)
from appliance.errors import invalid
from appliance.models.tiers import Preset
from appliance.tools.browsing import FETCH, SEARCH, WebLimits, listed_results
from appliance.tools.leave import Approval

_OWN_ITEMS = (
    None, "message", "reasoning", "function_call", "function_call_output", "custom_tool_call",
    "custom_tool_call_output",
)  # fmt: skip
_HOSTED_ITEM = re.compile(r"(mcp_\w{1,40}|tool_search_output|(\w{1,40}_call|program)(_output)?)", re.ASCII)


class WebResult(Struct, omit_defaults=True):
    title: str | None = None
    url: str | None = None
    snippet: str | None = None


class InputItem(Struct, omit_defaults=True, kw_only=True):
    type: str | None = None
    id: str | None = None
    role: Literal["developer", "system", "user", "assistant"] | None = None
    content: Content = None
    summary: list[ContentPart] = field(default_factory=list)
    call_id: str = ""
    name: str = ""
    namespace: str = ""
    arguments: str | dict[str, Any] = "{}"
    input: str = ""
    output: Content | dict[str, Any] = None
    server_label: str = ""
    error: Any = None
    approval_request_id: str | None = None
    approve: bool | None = None
    reason: Annotated[str, Meta(max_length=1000)] | None = None
    # What OpenAI's own tools were asked.
    action: Any = None
    operation: Any = None
    queries: Any = None
    code: Any = None
    results: list[WebResult] | None = None
    status: str | None = None

    @property
    def is_reference(self) -> bool:
        return self.type == "item_reference" or bool(self.type is None and self.id and not self.role)


class ToolChoice(Struct, omit_defaults=True):
    type: str
    name: str | None = None
    namespace: str = ""
    server_label: str = ""
    mode: Literal["none", "auto", "required"] | None = None
    tools: list[dict[str, Any]] | None = None


class TextFormat(Struct):
    type: Literal["text", "json_object", "json_schema"] = "text"
    name: str = "response"
    description: str | None = None
    schema: Schema | None = None
    json_schema: NamedSchema = field(default_factory=NamedSchema)  # where chat completions have it

    def wanted(self) -> Schema | None:
        if self.type != "json_schema":
            return {"type": "object"} if self.type == "json_object" else None
        if (schema := self.json_schema.schema if self.schema is None else self.schema) is None:
            raise invalid("text.format.schema", "This field is required.")
        return schema


class TextOptions(Struct):
    format: TextFormat = field(default_factory=TextFormat)


class ReasoningOptions(Struct):
    effort: Effort | None = None
    summary: Literal["auto", "concise", "detailed"] | None = None
    max_tokens: ThinkingBudget | UnsetType = UNSET  # OpenRouter's, so it is echoed only if it was sent


class ResponseRequest(PromptBody, kw_only=True):
    input: str | Annotated[list[InputItem], Meta(max_length=MAX_MESSAGES)] = field(default_factory=list)
    model: str | None = None
    instructions: str | None = None
    previous_response_id: str | None = None
    store: bool = True
    stream: bool = False
    tools: Annotated[list[OfferedTool], Meta(max_length=MAX_TOOLS)] = field(default_factory=list)
    tool_choice: Literal["none", "auto", "required"] | ToolChoice = "auto"
    parallel_tool_calls: bool = True
    max_tool_calls: Annotated[int, Meta(ge=1)] | None = None
    text: TextOptions = field(default_factory=TextOptions)
    reasoning: ReasoningOptions | None = None
    max_output_tokens: int | None = None
    temperature: float | None = None
    top_p: float | None = None
    frequency_penalty: float | None = None
    presence_penalty: float | None = None
    top_logprobs: TopLogprobs = 0
    include: list[str] = field(default_factory=list)
    truncation: Literal["auto", "disabled"] = "disabled"
    metadata: Annotated[dict[str, Any], Meta(max_length=16)] = field(default_factory=dict)
    safety_identifier: EndUser | None = None
    prompt_cache_key: str | None = None
    user: EndUser = ""
    # llama-server's.
    chat_template_kwargs: dict[str, Any] = field(default_factory=dict)
    timings_per_token: bool = False
    return_progress: bool = False
    # Known, but refused unless they ask for nothing.
    background: bool = False
    conversation: Any = None
    prompt: Any = None

    @property
    def items(self) -> list[InputItem]:
        return [InputItem(role="user", content=self.input)] if isinstance(self.input, str) else self.input

    def mcp_servers(self) -> McpServers:
        choice = self.tool_choice
        if isinstance(choice, ToolChoice) and choice.type == "allowed_tools":
            return McpServers(self.tools, choice.tools or [])
        return McpServers(self.tools)

    def web(self) -> dict[str, WebLimits]:
        choice = self.tool_choice
        is_narrowed = isinstance(choice, ToolChoice) and choice.type == "allowed_tools"
        kinds = [each.get("type") for each in choice.tools or ()] if isinstance(choice, ToolChoice) else []
        is_allowed = not is_narrowed or any(map(hosted_tools.is_web_search, kinds))
        return hosted_tools.web_search(self.tools) if is_allowed else {}

    def approval(self) -> Approval | None:
        """An answer that nothing of the model's follows. Any other is history, and has been used."""
        for index, item in reversed([*enumerate(self.items)]):
            if item.type == "mcp_approval_response":
                if item.approve is None or not item.approval_request_id:
                    raise invalid(f"input[{index}]", "An answer needs approval_request_id and approve.")
                call_id = item.approval_request_id.removeprefix(REQUEST_PREFIX)
                return Approval(call_id, item.approve, reason=item.reason or "")
            if item.role in (None, "assistant"):
                break
        return None

    def as_conversation(self, earlier: list[InputItem], own: list[InputItem]) -> Conversation:
        unsupported(self, "background", "conversation", "prompt")
        attachments, labels, searches = Attachments(), self.mcp_servers().by_label, bool(self.web())
        messages = [Message("system", self.instructions)] if self.instructions else []
        for index, item in enumerate([*earlier, *own], -len(earlier)):
            place = f"input[{index}]" if index >= 0 else "previous_response_id"
            for each in (searches and _as_web_call(item)) or _as_calls(item, labels):
                _append(messages, each, attachments, place)
        if not messages:
            raise invalid("input", "This field is required.")
        offered = list(callable_tools(self.tools))
        tools = checked_tools(tool.spec() for tool in offered)
        choice = self.tool_choice
        forced = None
        effort = self.reasoning and (self.reasoning.effort or "medium")
        budget = self.reasoning.max_tokens if self.reasoning else UNSET
        if isinstance(choice, ToolChoice) and choice.type == "allowed_tools":
            allowed = {name for tool in choice.tools or () for name in flat_names(offered, tool)}
            choice, tools = choice.mode or "auto", tuple(tool for tool in tools if tool.name in allowed)
        elif isinstance(choice, ToolChoice) and choice.type == "mcp" and choice.server_label in labels:
            if not choice.name and (tools or len(labels) > 1):
                raise invalid(
                    "tool_choice", "Name the tool too, since there are others beside that server's."
                )
            forced, choice = choice.name and full_name(choice.server_label, choice.name), "required"
        elif isinstance(choice, ToolChoice) and hosted_tools.is_web_search(choice.type):
            forced, choice = SEARCH, "required"
        elif isinstance(choice, ToolChoice):
            if choice.type not in ("function", "custom"):
                raise invalid("tool_choice", f"Only OpenAI can run {choice.type:.40}; this server cannot.")
            named = flat_names(offered, {"name": choice.name, "namespace": choice.namespace})
            forced, choice = next(iter(named), choice.name), "required"
        wants_logprobs = self.top_logprobs or "message.output_text.logprobs" in self.include
        conversation = Conversation(
            messages=messages,
            attachments=tuple(attachments),
            sampling=SamplingOptions(
                preset=Preset(
                    max_tokens=self.max_output_tokens,
                    temperature=self.temperature,
                    top_p=self.top_p,
                    frequency_penalty=self.frequency_penalty,
                    presence_penalty=self.presence_penalty,
                ),
                profile="coding" if any(item.role == "developer" for item in [*earlier, *own]) else "general",
                top_logprobs=self.top_logprobs if wants_logprobs else None,
            ),
            tools=ToolOptions(tools, choice, forced, self.parallel_tool_calls and not self.max_tool_calls),
            output=OutputFormat(
                schema=self.text.format.wanted(),
                thinking=effort not in (None, "none"),
                thinking_budget=None if budget is UNSET else first_budget(budget),
                template_variables=effort_variables(effort or None),
            ),
        )
        conversation = without_hosted(conversation, hosted_tools.left_out(self.tools))
        return with_template_kwargs(conversation, self.chat_template_kwargs)


def _as_calls(item: InputItem, labels: Container[str]) -> list[InputItem]:
    """A call to the owner's tool reads as any other. Asking about it is not for the model to read."""
    if item.type in ("mcp_approval_request", "mcp_approval_response"):
        return []
    if item.type != "mcp_call" or item.server_label not in labels:
        return [item]
    call_id, name = (item.id or "").removeprefix("mcp_"), full_name(item.server_label, item.name)
    output = json.encode(item.error).decode() if item.error else item.output
    return [
        InputItem(type="function_call", call_id=call_id, name=name, arguments=item.arguments),
        InputItem(type="function_call_output", call_id=call_id, output=output),
    ]


def _as_web_call(item: InputItem) -> list[InputItem]:
    """A search that this server made reads as any other call. An item does not hold a page's text."""
    call_id = (item.id or "").removeprefix(hosted_tools.ITEM_PREFIX)
    if item.type != "web_search_call" or not call_id.startswith("call_") or not isinstance(item.action, dict):
        return []
    name, asked = (SEARCH, "query") if item.action.get("type") == "search" else (FETCH, "url")
    results = [
        {field: getattr(each, field) or "" for field in each.__struct_fields__} for each in item.results or ()
    ]
    output = listed_results(results) if name == SEARCH else "[The page was read then. Its text is not kept.]"
    return [
        InputItem(
            type="function_call", call_id=call_id, name=name, arguments={asked: item.action.get(asked)}
        ),
        InputItem(
            type="function_call_output",
            call_id=call_id,
            output="It failed." if item.status == "failed" else output,
        ),
    ]


def _hosted_text(item: InputItem, place: str) -> str:
    """What OpenAI's own tools did, in a conversation that began there."""
    if not (found := _HOSTED_ITEM.fullmatch(item.type or "")):
        raise invalid(f"{place}.type", f"This server cannot read an item of the type {item.type!r:.40}.")
    kind, lines = found[0], []
    if kind.endswith(("_call", "program")):
        asked = item.action or item.operation or item.queries or item.code or item.arguments
        asked = asked if isinstance(asked, str) else json.encode(asked).decode()
        lines.append(f"[Called {item.name or kind.removesuffix('_call')} with {asked}]")
    if isinstance(item.output, str):
        lines.append(item.output)
    return "\n".join(lines) or f"[Left out: {kind}]"


def _append(messages: list[Message], item: InputItem, attachments: Attachments, place: str) -> None:
    """An assistant's turn arrives as several items: its reasoning, its text and each call."""
    if item.type not in _OWN_ITEMS:
        item = InputItem(role="assistant", content=_hosted_text(item, place))
    if item.type in ("function_call_output", "custom_tool_call_output"):
        if isinstance(item.output, dict):
            raise invalid(f"{place}.output", "Expected a string or a list of parts.")
        text = content_text(item.output, attachments, f"{place}.output")
        messages.append(Message("tool", text, tool_call_id=item.call_id))
        return
    text = content_text(item.content or item.summary, attachments, f"{place}.content")
    if item.type in (None, "message") and item.role != "assistant":
        if not item.role or item.content is None:
            raise invalid(place, "A message needs a role and content.")
        messages.append(Message("system" if item.role == "developer" else item.role, text))
        return
    if not messages or messages[-1].role != "assistant":
        messages.append(Message("assistant", ""))
    turn = messages[-1]
    if item.type in ("function_call", "custom_tool_call"):
        arguments = item.arguments if item.type == "function_call" else {"input": item.input}
        call = earlier_call(item.call_id, flat_name(item.namespace, item.name), arguments)
        messages[-1] = replace(turn, calls=(*turn.calls, call))
    elif item.type == "reasoning":
        messages[-1] = replace(turn, reasoning=turn.reasoning + text)
    else:
        messages[-1] = replace(turn, text="\n\n".join(filter(None, [turn.text, text])))
