"""The body of a chat completion, and how it becomes a conversation."""

from dataclasses import replace
from typing import Annotated, Any, Literal, cast

from msgspec import Meta, Struct, field

from appliance.api.openai.chat_audio import AudioOptions, EarlierAudio
from appliance.api.openai.content import Content, content_text
from appliance.api.openai.thinking_fields import ThinkingFields
from appliance.api.openai.tool_types import (
    CalledFunction,
    FunctionName,
    NamedChoice,
    WireCall,
    WireFunction,
    WireTool,
    tool_specs,
)
from appliance.api.shared.translation import (
    MAX_MESSAGES,
    MAX_TOOLS,
    Attachments,
    TopLogprobs,
    continued,
    earlier_call,
    ends_in_a_begun_reply,
)
from appliance.chat.conversation import Conversation, Message, Role, ToolOptions
from appliance.errors import InvalidRequest, invalid
from appliance.models.tiers import TaskProfile
from appliance.service.replying.reply_request import References
from appliance.tools.browsing import SEARCH, WebLimits
from appliance.tools.leave import Approval
from appliance.tools.tool import Family

TokenType = Literal["auto", "spark", "sogni"]


class ChatMessage(Struct):
    role: Literal["developer", "system", "user", "assistant", "tool", "function", "model", "ipython"]
    content: Content = None
    name: str | None = None
    reasoning_content: str | None = None
    reasoning: Any = None  # the name that vLLM, Ollama and OpenRouter give it
    tool_call_id: str | None = None
    tool_calls: list[WireCall] = field(default_factory=list)
    function_call: CalledFunction | None = None
    audio: EarlierAudio | None = None

    def __post_init__(self) -> None:
        # Gemma's and Llama's own words, which llama-server passes on to their templates.
        if self.role in ("model", "ipython"):
            self.role = "assistant" if self.role == "model" else "tool"


class ChatRequest(ThinkingFields, kw_only=True):
    """Every field is also accepted in camelCase, and null means omitted."""

    messages: Annotated[list[ChatMessage], Meta(min_length=1, max_length=MAX_MESSAGES)]
    logprobs: bool = False
    top_logprobs: TopLogprobs | None = None
    task_profile: TaskProfile | None = None
    token_type: TokenType | None = None
    tools: Annotated[list[WireTool], Meta(max_length=MAX_TOOLS)] = field(default_factory=list)
    tool_choice: Literal["none", "auto", "required", "any"] | NamedChoice = "auto"
    parallel_tool_calls: bool = True
    sogni_tools: bool | Literal["creative-tools", "creative-agent", "legacy", "auto", "none"] | None = None
    sogni_tool_execution: bool | None = None
    web_search_options: dict[str, Any] | None = None
    return_tool_messages: bool = False
    tool_approval: Approval | None = None
    media_references: References = field(default_factory=list)
    api_media_references: References = field(default_factory=list)
    continue_final_message: bool | Literal["content"] = False
    add_generation_prompt: bool = True
    modalities: list[Literal["text", "audio"]] | None = None
    audio: AudioOptions | None = None
    store: bool = True
    chat_id: Annotated[str, Meta(max_length=64)] = ""  # of the saved chat that this is a turn of
    # What came before tools.
    functions: Annotated[list[WireFunction], Meta(max_length=MAX_TOOLS)] = field(default_factory=list)
    function_call: Literal["none", "auto"] | FunctionName = "auto"

    def conversation(self, profile: TaskProfile = "general") -> Conversation:
        if self.top_logprobs and not self.logprobs:
            raise InvalidRequest("top_logprobs needs logprobs to be true.", param="top_logprobs")
        has_developer = any(message.role == "developer" for message in self.messages)
        tools, choice = self.tools, "required" if self.tool_choice == "any" else self.tool_choice
        if self.functions:
            if tools:
                raise invalid("functions", "Send either this or tools.")
            tools, wanted = [WireTool(function) for function in self.functions], self.function_call
            choice = wanted if isinstance(wanted, str) else NamedChoice(wanted)
        offered = ToolOptions(tool_specs(tools), parallel=self.parallel_tool_calls and not self.functions)
        if self.web and choice == "auto" and not tools and self.messages[-1].role == "user":
            offered, choice = replace(offered, forced=SEARCH), "required"  # OpenAI's always searches first
        attachments = Attachments()
        conversation = Conversation(
            messages=[_message(message, attachments, index) for index, message in enumerate(self.messages)],
            attachments=tuple(attachments),
            sampling=replace(
                self.sampling_options(),
                profile=self.task_profile or ("coding" if has_developer else profile),
                top_logprobs=(self.top_logprobs or 0) if self.logprobs else None,
            ),
            tools=replace(offered, choice=choice) if isinstance(choice, str) else choice.applied(offered),
        )
        return self._continued(self.with_thinking(self.with_constraint(conversation)))

    def _continued(self, conversation: Conversation) -> Conversation:
        last = conversation.messages[-1]
        if not self.continue_final_message:
            if not self.add_generation_prompt:
                raise invalid("add_generation_prompt", "It may be false only with continue_final_message.")
        elif ends_in_a_begun_reply(conversation):
            return continued(conversation)
        elif last != Message("assistant", "", name=last.name):
            problem = "Only an assistant's text can be continued, after another message."
            raise invalid("continue_final_message", problem)
        return conversation

    def speech(self) -> AudioOptions | None:
        """How the reply is to be read aloud, if it is."""
        if "audio" not in (self.modalities or ()):
            if self.audio and self.audio != AudioOptions():
                raise invalid("audio", 'It needs "audio" in modalities.')
            return None
        if self.n > 1:
            raise invalid("n", "Only one choice can be read aloud.")
        return self.audio or AudioOptions()

    @property
    def web(self) -> dict[str, WebLimits]:
        asks = self.web_search_options is not None
        return {SEARCH: WebLimits("web_search_options", opens_pages=True)} if asks else {}

    @property
    def asks_for_tools(self) -> bool:
        stated = self.sogni_tools != "auto" and (self.sogni_tools, self.sogni_tool_execution) != (None, None)
        return stated or bool(self.media_references or self.api_media_references)

    @property
    def tool_family(self) -> Family | None:
        if not isinstance(self.sogni_tools, str) or self.sogni_tools == "auto":
            return None if self.sogni_tools is False else "creative-tools"
        return None if self.sogni_tools == "none" else self.sogni_tools


def _message(message: ChatMessage, attachments: Attachments, index: int) -> Message:
    place = f"messages[{index}]"
    if message.content is None and message.role not in ("assistant", "tool", "function"):
        raise invalid(f"{place}.content", "This field is required.")
    text = content_text(message.content, attachments, f"{place}.content")
    if message.audio and not text:
        text = message.audio.text(place)
    if message.role == "function":  # it has no id, and answers the message before it
        return Message("tool", text, name=message.name, tool_call_id=f"call_{index - 1}")
    role = cast(Role, "system" if message.role == "developer" else message.role)
    calls = tuple(call.as_call() for call in message.tool_calls)
    if (old := message.function_call) and not calls:
        calls = (earlier_call(f"call_{index}", old.name, old.arguments),)
    if calls and role != "assistant":
        raise invalid(f"{place}.tool_calls", "Only the assistant calls tools.")
    reasoning = message.reasoning_content or (message.reasoning if isinstance(message.reasoning, str) else "")
    return Message(role, text, reasoning, message.name, message.tool_call_id, calls)
