"""The body of a chat completion, and how it becomes a conversation."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, field

from appliance.api.openai.tool_types import NamedChoice, ResponseFormat, WireCall, WireTool, tool_specs
from appliance.chat.conversation import Conversation, Message
from appliance.chat.template import RESERVED_VARIABLES
from appliance.errors import InvalidRequest
from appliance.models.tiers import Preset, TaskProfile
from appliance.tools.tool import Family

TokenType = Literal["auto", "spark", "sogni"]
StopString = Annotated[str, Meta(max_length=256)]

MOST_MESSAGES = 10_000
MOST_TOOLS = 256


class ContentPart(Struct):
    type: str | None = None
    text: str | None = None
    refusal: str | None = None


class ChatMessage(Struct):
    role: Literal["developer", "system", "user", "assistant", "tool"]
    content: str | list[ContentPart] | None = None
    name: str | None = None
    reasoning_content: str | None = None
    tool_call_id: str | None = None
    tool_calls: list[WireCall] = field(default_factory=list)


class StreamOptions(Struct):
    include_usage: bool = False


class ChatRequest(Struct, kw_only=True):
    """Every field is also accepted in camelCase, and null means omitted."""

    messages: Annotated[list[ChatMessage], Meta(min_length=1, max_length=MOST_MESSAGES)]
    model: str | None = None
    stream: bool = False
    stream_options: StreamOptions = field(default_factory=StreamOptions)
    max_tokens: int | None = None
    max_completion_tokens: int | None = None
    temperature: float | None = None
    top_p: float | None = None
    top_k: int | None = None
    min_p: float | None = None
    repetition_penalty: float | None = None
    frequency_penalty: float | None = None
    presence_penalty: float | None = None
    stop: StopString | Annotated[list[StopString], Meta(max_length=32)] | None = None
    seed: int | None = None
    n: Annotated[int, Meta(ge=1, le=128)] = 1
    logprobs: bool = False
    top_logprobs: Annotated[int, Meta(ge=0, le=20)] | None = None
    logit_bias: dict[str, float] = field(default_factory=dict)
    ignore_eos: bool = False
    user: Annotated[str, Meta(max_length=512)] = ""
    task_profile: TaskProfile | None = None
    chat_template_kwargs: dict[str, Any] = field(default_factory=dict)
    reasoning_effort: Literal["none", "minimal", "low", "medium", "high", "xhigh", "max"] | None = None
    token_type: TokenType | None = None
    tools: Annotated[list[WireTool], Meta(max_length=MOST_TOOLS)] = field(default_factory=list)
    tool_choice: Literal["none", "auto", "required"] | NamedChoice = "auto"
    parallel_tool_calls: bool = True
    response_format: ResponseFormat = field(default_factory=ResponseFormat)
    sogni_tools: bool | Literal["creative-tools", "creative-agent", "none"] = True
    sogni_tool_execution: bool = True
    # Known, but refused unless they ask for nothing.
    functions: list[Any] | None = None
    media_references: list[Any] | None = None
    modalities: list[Literal["text"]] | None = None
    audio: dict[str, Any] | None = None
    web_search_options: dict[str, Any] | None = None

    def conversation(self) -> Conversation:
        for name in ("functions", "media_references", "audio", "web_search_options"):
            if getattr(self, name):
                raise InvalidRequest(f"This server does not support {name}.", param=name)
        if self.top_logprobs and not self.logprobs:
            raise InvalidRequest("top_logprobs needs logprobs to be true.", param="top_logprobs")
        has_developer = any(message.role == "developer" for message in self.messages)
        thinking, variables = self._template_variables()
        choice = self.tool_choice
        stops = [self.stop] if isinstance(self.stop, str) else self.stop or []
        return Conversation(
            messages=[_message(message, f"messages[{i}]") for i, message in enumerate(self.messages)],
            tools=tool_specs(self.tools),
            tool_choice=choice if isinstance(choice, str) else "required",
            forced_tool=None if isinstance(choice, str) else choice.function.name,
            parallel_calls=self.parallel_tool_calls,
            response_schema=self.response_format.schema(),
            thinking=thinking,
            profile=self.task_profile or ("coding" if has_developer else "general"),
            template_variables=variables,
            sampling=self._sampling(),
            stop=tuple(filter(None, stops)),
            seed=self.seed,
            choices=self.n,
            logit_bias={
                _token_id(token): min(max(bias, -100), 100) for token, bias in self.logit_bias.items()
            },
            ignore_eos=self.ignore_eos,
            top_logprobs=(self.top_logprobs or 0) if self.logprobs else None,
        )

    @property
    def tool_family(self) -> Family | None:
        if isinstance(self.sogni_tools, bool):
            return "creative-tools" if self.sogni_tools else None
        return None if self.sogni_tools == "none" else self.sogni_tools

    def _sampling(self) -> Preset:
        values = {name: getattr(self, name) for name in Preset.__struct_fields__}
        if self.max_completion_tokens is not None:
            values["max_tokens"] = self.max_completion_tokens
        if values["max_tokens"] == -1:  # llama-server's clients send this for "no limit"
            values["max_tokens"] = None
        return Preset(**values)

    def _template_variables(self) -> tuple[bool, dict[str, Any]]:
        variables = {name: value for name, value in self.chat_template_kwargs.items() if value is not None}
        if reserved := RESERVED_VARIABLES & variables.keys():
            raise InvalidRequest(
                f"chat_template_kwargs may not set {min(reserved)}.", param="chat_template_kwargs"
            )
        effort = None if self.reasoning_effort == "none" else self.reasoning_effort
        thinking = variables.pop("enableThinking", variables.get("thinking", effort is not None))
        thinking = variables.pop("enable_thinking", thinking)
        if not isinstance(thinking, bool):
            param = "chat_template_kwargs.enable_thinking"
            raise InvalidRequest(f"Invalid {param}: Expected true or false.", param=param)
        if effort:  # templates know three levels
            level = {"minimal": "low", "xhigh": "high", "max": "high"}.get(effort, effort)
            variables.setdefault("reasoning_effort", level)
        return thinking, variables


def _token_id(text: str) -> int:
    if not (text.isascii() and text.removeprefix("-").isdigit() and len(text) < 20):
        raise InvalidRequest(f"The keys of logit_bias are token ids, not {text!r:.40}.", param="logit_bias")
    return int(text)


def _message(message: ChatMessage, place: str) -> Message:
    if message.content is None and message.role not in ("assistant", "tool"):
        raise InvalidRequest(f"Invalid {place}.content: This field is required.", param=f"{place}.content")
    if isinstance(message.content, list):
        text = "\n".join(_part_text(part, f"{place}.content[{i}]") for i, part in enumerate(message.content))
    else:
        text = message.content or ""
    role = "system" if message.role == "developer" else message.role
    calls = tuple(call.as_call(f"{place}.tool_calls[{i}]") for i, call in enumerate(message.tool_calls))
    if calls and role != "assistant":
        raise InvalidRequest(
            f"Invalid {place}.tool_calls: Only the assistant calls tools.", param=f"{place}.tool_calls"
        )
    return Message(role, text, message.reasoning_content or "", message.name, message.tool_call_id, calls)


def _part_text(part: ContentPart, place: str) -> str:
    if part.type not in (None, "text", "input_text", "output_text", "refusal"):
        raise InvalidRequest(
            f"Invalid {place}: This server reads only text, not {part.type!r:.40}.", param=place
        )
    if (text := part.refusal if part.text is None else part.text) is None:
        raise InvalidRequest(f"Invalid {place}.text: This field is required.", param=f"{place}.text")
    return text
