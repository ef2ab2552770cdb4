"""The body of a message request, and how it becomes a conversation."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, field, json

from appliance.api.anthropic.tools import InputTool
from appliance.api.http.foreign_fields import PromptBody
from appliance.api.shared.template_kwargs import with_template_kwargs
from appliance.api.shared.translation import (
    MAX_MESSAGES,
    MAX_TOOLS,
    Attachments,
    Effort,
    EndUser,
    StopStrings,
    ThinkingBudget,
    checked_tools,
    continued,
    earlier_call,
    effort_variables,
    ends_in_a_begun_reply,
    first_budget,
    stop_strings,
    tool_reference,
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
from appliance.models.tiers import Preset, TaskProfile
from appliance.tools.browsing import WebLimits

# A coding agent starts its system prompt with this line, which changes every time and defeats the cache.
_BILLING_LINE = "x-anthropic-billing-header:"
_BLOCK_TYPES = (
    *("text", "image", "document", "search_result", "thinking", "redacted_thinking"),
    *("tool_use", "tool_result", "tool_reference"),
)


class BlockSource(Struct):
    type: Literal["base64", "url", "text", "content"]
    data: str | None = None
    url: str | None = None
    content: "str | list[InputBlock]" = ""


class InputBlock(Struct):
    type: str
    text: str = ""
    source: BlockSource | str | None = None
    title: str = ""
    thinking: str = ""
    id: str = ""
    name: str = ""
    input: dict[str, Any] = field(default_factory=dict)
    tool_use_id: str = ""
    content: "str | list[InputBlock] | InputBlock" = ""
    is_error: bool = False
    tool_name: str = ""
    # In the results of Anthropic's own tools.
    url: str = ""
    stdout: str = ""
    stderr: str = ""
    error_code: str = ""


class InputMessage(Struct):
    role: Literal["user", "assistant", "system"]
    content: str | list[InputBlock]


class InputToolChoice(Struct):
    type: Literal["auto", "any", "tool", "none"] = "auto"
    name: str | None = None
    disable_parallel_tool_use: bool = False


class Thinking(Struct):
    type: Literal["enabled", "adaptive", "between_tools", "disabled"] = "disabled"
    budget_tokens: ThinkingBudget | None = None


class JsonFormat(Struct):
    schema: Schema


class OutputConfig(Struct):
    effort: Effort | None = None
    format: JsonFormat | None = None


class RequestMetadata(Struct):
    user_id: EndUser = ""


class MessageRequest(PromptBody, kw_only=True):
    messages: Annotated[list[InputMessage], Meta(min_length=1, max_length=MAX_MESSAGES)]
    model: str | None = None
    system: str | list[InputBlock] = ""
    max_tokens: int | None = None
    stream: bool = False
    temperature: float | None = None
    top_p: float | None = None
    top_k: int | None = None
    stop_sequences: StopStrings | None = None
    tools: Annotated[list[InputTool], Meta(max_length=MAX_TOOLS)] = field(default_factory=list)
    tool_choice: InputToolChoice = field(default_factory=InputToolChoice)
    thinking: Thinking = field(default_factory=Thinking)
    output_config: OutputConfig = field(default_factory=OutputConfig)
    output_format: JsonFormat | None = None
    metadata: RequestMetadata = field(default_factory=RequestMetadata)
    chat_template_kwargs: dict[str, Any] = field(default_factory=dict)  # llama-server's
    # Known, but refused unless they ask for nothing.
    mcp_servers: list[Any] | None = None
    container: Any = None

    @property
    def web(self) -> dict[str, WebLimits]:
        return {
            name: WebLimits(
                f"tools[{at}]", each.allowed_domains or (), each.blocked_domains or (), each.max_uses
            )
            for at, each in enumerate(self.tools)
            if (name := each.web_tool)
        }

    def conversation(self, profile: TaskProfile) -> Conversation:
        unsupported(self, "mcp_servers", "container")
        attachments = Attachments()
        system = _text(self.system, attachments, "system")
        if system.startswith(_BILLING_LINE):
            system = system.partition("\n")[2].lstrip()
        choice, answer = self.tool_choice, self.output_config.format or self.output_format
        tools = [spec for tool in self.tools if (spec := tool.spec())]
        left_out = [tool.name or tool.type for tool in self.tools if not (tool.spec() or tool.web_tool)]
        has_none = choice.type == "any" and left_out and not (tools or self.web)
        if has_none or (choice.type == "tool" and choice.name in left_out):
            problem = f"Only Anthropic can run {choice.name or left_out[0]:.128}; this server cannot."
            raise invalid("tool_choice", problem)
        messages = [Message("system", system)] if system else []
        for index, message in enumerate(self.messages):
            messages += _messages(message, attachments, f"messages[{index}].content")
        preset = Preset(
            max_tokens=self.max_tokens, temperature=self.temperature, top_p=self.top_p, top_k=self.top_k
        )
        conversation = Conversation(
            messages=messages,
            attachments=tuple(attachments),
            sampling=SamplingOptions(preset=preset, profile=profile, stop=stop_strings(self.stop_sequences)),
            tools=ToolOptions(
                checked_tools(tools, schema="input_schema"),
                choice="none" if choice.type == "none" else "auto" if choice.type == "auto" else "required",
                forced=choice.name if choice.type == "tool" else None,
                parallel=not choice.disable_parallel_tool_use,
            ),
            output=OutputFormat(
                schema=answer.schema if answer else None,
                thinking=self.thinking.type != "disabled",
                thinking_budget=first_budget(self.thinking.budget_tokens),
                template_variables=effort_variables(self.output_config.effort),
            ),
        )
        conversation = with_template_kwargs(without_hosted(conversation, left_out), self.chat_template_kwargs)
        if not ends_in_a_begun_reply(conversation):
            return conversation
        if conversation.output.thinking:
            raise invalid("messages", "A reply cannot be begun for the model when it thinks.")
        return continued(conversation)


def _messages(message: InputMessage, attachments: Attachments, place: str) -> Iterator[Message]:
    """Tool results travel inside a user's message, but are messages of their own to a template."""
    blocks = [] if isinstance(message.content, str) else message.content
    calls = []
    for index, block in enumerate(blocks):
        if block.type == "tool_result":
            result = _text(block.content, attachments, f"{place}[{index}].content")
            yield Message(
                "tool", f"Error: {result}" if block.is_error else result, tool_call_id=block.tool_use_id
            )
        elif block.type == "tool_use":
            if message.role != "assistant":
                raise invalid(f"{place}[{index}]", "Only the assistant calls tools.")
            calls.append(earlier_call(block.id, block.name, block.input))
    text = _text(message.content, attachments, place)
    if text or calls or not any(block.type == "tool_result" for block in blocks):
        yield Message(message.role, text, "".join(block.thinking for block in blocks), calls=tuple(calls))


def _text(content: str | list[InputBlock] | InputBlock, attachments: Attachments, place: str) -> str:
    if isinstance(content, str):
        return content
    if isinstance(content, InputBlock):
        return _block_text(content, attachments, place)
    texts = (_block_text(block, attachments, f"{place}[{index}]") for index, block in enumerate(content))
    return "\n".join(filter(None, texts))


def _hosted_text(block: InputBlock, attachments: Attachments, place: str) -> str:
    """What Anthropic's own tools did, in a conversation that began there."""
    if block.type.endswith("_tool_use"):
        return f"[Called {block.name} with {json.encode(block.input).decode()}]"
    if not block.type.endswith(("_result", "_error", "_output")):
        raise invalid(f"{place}.type", f"There is no block of the type {block.type!r:.40}.")
    inside = _text(block.content, attachments, f"{place}.content")
    return "\n".join(
        filter(None, [block.title, block.url, block.stdout, block.stderr, block.error_code, inside])
    )


def _block_text(block: InputBlock, attachments: Attachments, place: str) -> str:
    source = block.source
    if block.type not in _BLOCK_TYPES:
        return _hosted_text(block, attachments, place)
    if block.type == "tool_reference":  # what a client's tool search found; the request lists the tool itself
        return tool_reference(block.tool_name)
    if block.type == "search_result":
        return f"[{block.title}, from {source}]\n{_text(block.content, attachments, f'{place}.content')}"
    if block.type not in ("image", "document"):
        return block.text
    if not isinstance(source, BlockSource):
        raise invalid(f"{place}.source", "Expected an object.")
    if source.type in ("text", "content"):
        text = source.data or _text(source.content, attachments, f"{place}.source.content")
        return f"[Document {block.title}]\n{text}\n[End of the document]"
    return attachments.add(
        "image" if block.type == "image" else "file", source.data or source.url, place, block.title
    )
