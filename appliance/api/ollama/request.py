"""The bodies of /api/chat and /api/generate, and how they become a conversation."""

import re
from dataclasses import replace
from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from appliance.api.http.foreign_fields import PromptBody
from appliance.api.ollama.context_field import Turn, as_context, turns_of
from appliance.api.ollama.keep_alive import KeepAlive
from appliance.api.openai.tool_types import WireCall, WireTool, tool_specs
from appliance.api.shared.samplers import SharedSamplers
from appliance.api.shared.translation import (
    MAX_MESSAGES,
    MAX_TOOLS,
    Attachments,
    Effort,
    StopStrings,
    TopLogprobs,
    continued,
    effort_variables,
    ends_in_a_begun_reply,
    stop_strings,
)
from appliance.chat.conversation import (
    Conversation,
    Message,
    OutputFormat,
    RawPrompt,
    Role,
    SamplingOptions,
    Schema,
    ToolCall,
    ToolOptions,
)
from appliance.errors import invalid
from appliance.models.tiers import Preset

_ROLES: dict[str, Role] = {
    "system": "system",
    "developer": "system",
    "user": "user",
    "assistant": "assistant",
    "tool": "tool",
}
_ONLY_THE_PROMPT = re.compile(r"\{\{-? *\.Prompt *-?\}\}")  # how clients asked before there was `raw`


class OllamaOptions(SharedSamplers, kw_only=True):
    num_predict: int | None = None
    temperature: float | None = None
    top_p: float | None = None
    top_k: int | None = None
    min_p: float | None = None
    repeat_penalty: float | None = None
    frequency_penalty: float | None = None
    presence_penalty: float | None = None
    seed: int = -1
    stop: StopStrings | None = None


class OllamaRequest(PromptBody, kw_only=True):
    model: str | None = None
    stream: bool = True
    format: Literal["", "json"] | Schema = ""
    options: OllamaOptions = field(default_factory=OllamaOptions)
    think: bool | Effort = False
    keep_alive: KeepAlive = None
    truncate: bool = True
    logprobs: bool = False
    top_logprobs: TopLogprobs = 0

    def _conversation(self, messages: list[Message], attachments: Attachments) -> Conversation:
        options = self.options
        any_json = {"type": "object"} if self.format else None
        preset = Preset(
            max_tokens=options.num_predict if (options.num_predict or 0) > 0 else None,
            temperature=options.temperature,
            top_p=options.top_p,
            top_k=options.top_k,
            min_p=options.min_p,
            repetition_penalty=options.repeat_penalty,
            frequency_penalty=options.frequency_penalty,
            presence_penalty=options.presence_penalty,
        )
        sampling = SamplingOptions(
            preset=preset,
            chain=options.chain(),
            stop=stop_strings(options.stop),
            seed=None if options.seed == -1 else options.seed,
            top_logprobs=self.top_logprobs if self.logprobs else None,
        )
        output = OutputFormat(
            schema=self.format if isinstance(self.format, dict) else any_json,
            thinking=bool(messages) and self.think not in (False, "none"),
            template_variables=effort_variables(self.think if isinstance(self.think, str) else None),
        )
        return Conversation(
            messages=messages, attachments=tuple(attachments), sampling=sampling, output=output
        )


def _with_images(text: str, images: list[str], attachments: Attachments, place: str) -> str:
    markers = [attachments.add("image", image, f"{place}images[{i}]") for i, image in enumerate(images)]
    return "\n".join([*markers, text])


class OllamaMessage(Struct):
    role: str
    content: str = ""
    thinking: str = ""
    images: list[str] = field(default_factory=list)
    tool_calls: list[WireCall] = field(default_factory=list)
    tool_name: str | None = None
    tool_call_id: str | None = None


class OllamaChat(OllamaRequest, kw_only=True):
    messages: Annotated[list[OllamaMessage], Meta(max_length=MAX_MESSAGES)] = field(default_factory=list)
    tools: Annotated[list[WireTool], Meta(max_length=MAX_TOOLS)] = field(default_factory=list)

    def conversation(self) -> Conversation | None:
        """None asks only for the model to be loaded."""
        attachments, messages = Attachments(), []
        unanswered: list[ToolCall] = []
        for index, message in enumerate(self.messages):
            place, call_id = f"messages[{index}].", message.tool_call_id
            if not (role := _ROLES.get(message.role.lower())):
                raise invalid(f"{place}role", f"Expected one of {', '.join(_ROLES)}.")
            if message.tool_calls and role != "assistant":
                raise invalid(f"{place}tool_calls", "Only the assistant calls tools.")
            # Most clients send no ids: a result belongs to the first call of its name that has none.
            calls = [call.as_call() for call in message.tool_calls]
            calls = [replace(call, id=call.id or f"call_{index}_{i}") for i, call in enumerate(calls)]
            if role != "tool":
                unanswered = list(calls)
            elif asked := next((call for call in unanswered if message.tool_name in (None, call.name)), None):
                unanswered.remove(asked)
                call_id = call_id or asked.id
            text = _with_images(message.content, message.images, attachments, place)
            messages.append(Message(role, text, message.thinking, message.tool_name, call_id, tuple(calls)))
        if not messages:
            return None
        conversation = replace(
            self._conversation(messages, attachments), tools=ToolOptions(tool_specs(self.tools))
        )
        # A schema is for a whole answer, so with one the model begins another.
        is_continued = ends_in_a_begun_reply(conversation) and not self.format
        return continued(conversation) if is_continued else conversation


class OllamaGenerate(OllamaRequest, kw_only=True):
    prompt: str = ""
    suffix: str = ""
    system: str = ""
    raw: bool = False
    images: list[str] = field(default_factory=list)
    template: str = ""
    context: list[int] = field(default_factory=list)

    def turns(self) -> list[Turn]:
        """Up to this prompt. Empty for one that is continued as it stands."""
        if self.template and not _ONLY_THE_PROMPT.fullmatch(self.template):
            raise invalid("template", "Go templates are not run here. Write the prompt out, and set raw.")
        if self.raw or self.suffix or self.template:
            if self.images or self.context:
                place = "images" if self.images else "context"
                raise invalid(place, "A raw prompt, or one with a suffix or a template, is text alone.")
            return []
        turns = turns_of(self.context)
        if self.system:
            turns = [("system", self.system), *(turn for turn in turns if turn[0] != "system")]
        return [*turns, ("user", self.prompt)]

    def conversation(self) -> Conversation | None:
        if not (self.prompt or self.images or self.suffix):
            return None
        attachments = Attachments()
        if not (turns := self.turns()):
            raw = (RawPrompt(self.prompt, self.suffix),)
            return replace(self._conversation([], attachments), raw=raw)
        asked = Message("user", _with_images(self.prompt, self.images, attachments, ""))
        return self._conversation([*(Message(*turn) for turn in turns[:-1]), asked], attachments)

    def next_context(self, answer: str, dropped: int) -> list[int]:
        """Without the oldest turns that did not fit, so that it stops growing."""
        if not (turns := self.turns()):
            return []
        system = [turn for turn in turns if turn[0] == "system"]
        others = [turn for turn in turns if turn[0] != "system"]
        return as_context([*system, *others[dropped:], ("assistant", answer)])
