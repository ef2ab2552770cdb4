"""Writes a message as the mapping that a given template reads. Templates differ most on earlier thinking."""

import json
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

from appliance.chat.conversation import Message
from appliance.chat.formats.reply_format import ReplyFormat
from appliance.chat.templates import probe
from appliance.chat.templates.probe import ANSWER, CALL, QUESTION, RESULT, TEXT, THOUGHT
from appliance.chat.templates.template import ChatTemplate

Fields = dict[str, Any]

RESULT_TAGS = ("<tool_response>", "</tool_response>")  # for a template that has no place for a result

# A translation model wants these beside each text. They come from the template variables of the same names.
_LANGUAGES = {"source_lang_code": "en", "target_lang_code": "en"}


class TaggedText(str):
    """A request's texts, each after a tag of ours. The tags may become control tokens; the texts may not."""

    parts: tuple[tuple[str, str], ...]

    def __new__(cls, *parts: tuple[str, str]) -> Self:
        joined = super().__new__(cls, "".join(tag + text for tag, text in parts))
        joined.parts = parts
        return joined


def join_texts(gap: str, texts: Iterable[str]) -> str:
    """Leaves out the empty ones, and keeps the tags of those that have any."""
    parts = [(gap * bool(index), text) for index, text in enumerate(filter(None, texts))]
    joined = TaggedText(*parts)
    return joined if any(isinstance(text, TaggedText) for _, text in parts) else str(joined)


def _in_fields(reasoning: str, _text: str) -> Fields:
    return dict.fromkeys(("reasoning_content", "thinking", "reasoning"), reasoning)


def _in_parts(reasoning: str, text: str) -> Fields:
    return {"content": [{"type": "thinking", "thinking": reasoning}, {"type": "text", "text": text}]}


class MessageWriter:
    def __init__(self, template: ChatTemplate, reply_format: ReplyFormat) -> None:
        self._template = template
        self._format = reply_format
        self._roles_in_parts: set[str] = set()
        self._wants_thinking_field = False
        self._thinking: Callable[[str, str], Fields] = _in_fields
        self._try_parts("user", Message("user", TEXT))
        if self._roles_in_parts:
            self._try_parts("system", Message("system", TEXT), QUESTION)
            self._try_parts("assistant", QUESTION, Message("assistant", TEXT), QUESTION)
        self._wants_thinking_field = not self.render(QUESTION, ANSWER, QUESTION)
        self._thinking = next(filter(self._is_read, (_in_fields, _in_parts, self._in_text)), _in_fields)

    def _try_parts(self, role: str, *messages: Message) -> None:
        """Some templates read a message's content only as a list of typed parts."""
        if TEXT not in self.render(*messages):
            self._roles_in_parts.add(role)
            if TEXT not in self.render(*messages):
                self._roles_in_parts.remove(role)

    def _in_text(self, reasoning: str, text: str) -> Fields:
        return {"content": TaggedText((self._format.think_open, reasoning), (self._format.think_close, text))}

    def _is_read(self, way: Callable[[str, str], Fields]) -> bool:
        """Whether the template takes it for thinking, as opposed to printing whatever content it is given."""
        self._thinking = way
        thought = Message("assistant", ANSWER.text, THOUGHT)
        shown = self.render(QUESTION, thought, enable_thinking=True)
        if way == self._in_text:  # a template that knows the tags takes them out of old turns
            with_it, without = (
                self.render(QUESTION, r, QUESTION, ANSWER, QUESTION) for r in (thought, ANSWER)
            )
            return THOUGHT in shown and with_it == without
        calling = Message("assistant", "", THOUGHT, calls=(CALL,))
        shown += self.render(QUESTION, calling, RESULT, enable_thinking=True)
        return THOUGHT in shown and not re.search(f"['\"]{THOUGHT}", shown)

    def render(self, *messages: Message, **variables: Any) -> str:
        """For trying the template. Empty if it refuses."""
        return probe.render(self._template, [self.write(message, {}) for message in messages], **variables)

    def write(self, message: Message, variables: Mapping[str, Any]) -> Fields:
        text, reasoning = message.text, message.reasoning
        if message.calls and not self._format.keeps_text_with_calls:
            text, reasoning = "", "\n\n".join(filter(None, [reasoning, text]))
        calls = [
            {
                "id": self._format.call_id(call.id),
                "type": "function",
                "function": {"name": call.name, "arguments": json.loads(call.arguments)},
            }
            for call in message.calls
        ]
        optional = {
            "name": message.name,
            "tool_calls": calls,
            "tool_call_id": message.role == "tool" and self._format.call_id(message.tool_call_id or ""),
        }
        fields: Fields = {"role": message.role, "content": text}
        fields |= {key: value for key, value in optional.items() if value}
        if message.role in self._roles_in_parts:
            languages = {name: variables.get(name, usual) for name, usual in _LANGUAGES.items()}
            fields["content"] = [{"type": "text", "text": text} | languages]
        if message.role == "assistant" and (reasoning or self._wants_thinking_field):
            fields |= self._thinking(reasoning, text)
        return fields
