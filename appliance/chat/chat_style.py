"""How a model is spoken to, and what it can do. The one place that decides, whether or not it is loaded."""

import functools
from dataclasses import dataclass

from appliance.chat.conversation import Message
from appliance.chat.formats.choose import choose_format, writing_calls
from appliance.chat.prompting.history import HistoryAdapter
from appliance.chat.prompting.switches import Switches
from appliance.chat.templates.probe import QUESTION, TEXT, THOUGHT
from appliance.chat.templates.template import CHATML, ChatTemplate
from appliance.errors import ApplianceError
from appliance.models.entry import ModelEntry
from appliance.store.text_files import decode_text


@dataclass(frozen=True)
class Abilities:
    """Any model that chats can be given tools."""

    format: str
    knows_tools: bool  # otherwise each prompt with tools teaches it a format
    thinks: bool

    def __str__(self) -> str:
        own, taught = f"in its own format, {self.format}", "in a format that each prompt teaches it"
        return f"It calls tools {own if self.knows_tools else taught}.{' It can think.' * self.thinks}"


class ChatStyle:
    def __init__(self, template: ChatTemplate, format_name: str | None = None) -> None:
        self.format = choose_format(template, format_name)
        self.template = writing_calls(template, self.format)
        self.history = HistoryAdapter(self.template, self.format)
        self.switches = Switches(self.history.writer, self.template.source)
        self.abilities = Abilities(self.format.name, self.history.knows_tools, self._thinks())

    def _thinks(self) -> bool:
        """Its template has a switch for thinking, the tags, or a place for an earlier thought."""
        reply = Message("assistant", TEXT, THOUGHT)
        return (
            self.switches.can_stop_thinking
            or any(tag in self.template.source for tag in (self.format.think_open, self.format.think_close))
            or THOUGHT in self.history.writer.render(QUESTION, reply, enable_thinking=True)
        )


def template_source(entry: ModelEntry) -> str:
    if path := entry.template_path:
        try:
            return decode_text(path.read_bytes(), str(path))
        except OSError as error:
            raise ApplianceError(f"Cannot read the chat template {path}: {error.strerror}.") from error
    metadata = entry.header().metadata
    return str(
        metadata.get("tokenizer.chat_template.tool_use") or metadata.get("tokenizer.chat_template") or CHATML
    )


def abilities_of(entry: ModelEntry) -> Abilities:
    """Blocks while a template is tried for the first time."""
    return _abilities(template_source(entry), entry.config.format)


@functools.lru_cache(maxsize=64)
def _abilities(source: str, format_name: str | None) -> Abilities:
    return ChatStyle(ChatTemplate(source, "<s>", "</s>"), format_name).abilities
