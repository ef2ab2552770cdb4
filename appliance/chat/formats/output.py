"""Where a parser puts what it finds."""

import secrets
from typing import Literal

from appliance.chat.conversation import ToolCall
from appliance.chat.events import Called, Reasoning, Text

Parsed = Text | Reasoning | Called
Section = Literal["text", "reasoning", "calls"]


class Output:
    """Collects events, leaving out the whitespace that only pads a tag."""

    def __init__(self, calls_may_follow: bool) -> None:
        self.events: list[Parsed] = []
        self.section: Section = "text"
        self.calls = 0
        self.is_over = False  # the model talks on after its calls, about results that it has not seen
        self.misnamed = ""  # or it has named this, which is no tool
        self._line = ""  # how the text's last line begins, without its indentation
        self._in_code_block = False
        self._calls_may_follow = calls_may_follow
        self._padding = ""
        self._section_empty = True
        self._after_tag = False

    @property
    def at_prose_line_start(self) -> bool:
        return not self._line and not self._in_code_block

    def text(self, text: str) -> None:
        if text:
            *whole, last = (self._line + text).split("\n")
            self._in_code_block ^= sum(line.lstrip().startswith("```") for line in whole) % 2 == 1
            self._line = last.lstrip()[:3]
            hold = self._calls_may_follow or (self._section_empty and text.isspace())
            self._add(Text, text, hold)

    def verbatim(self, text: str) -> None:
        if text:
            self.events.append(Text(text))

    def reasoning(self, text: str) -> None:
        self._add(Reasoning, text, hold_padding=True)

    def _add(self, kind: type[Text | Reasoning], text: str, hold_padding: bool) -> None:
        text = self._padding + text
        kept = text.rstrip() if hold_padding else text
        self._padding = text[len(kept) :]
        if kept:
            self.events.append(kind(kept.lstrip() if self._section_empty and self._after_tag else kept))
            self._section_empty = False

    def call(self, name: str, arguments: str) -> None:
        self.calls += 1
        self.events.append(Called(ToolCall(f"call_{secrets.token_hex(12)}", name, arguments)))

    def begin(self, section: Section) -> None:
        """A tag has started another part of the reply."""
        if section == "reasoning" and not self._section_empty:
            self.finish()  # the text goes on after the thinking, so keep its line break
        self.section = section
        self._padding = self._line = ""
        self._section_empty = self._after_tag = True

    def finish(self) -> None:
        if self.section == "text" and self._padding and not (self._section_empty and self._after_tag):
            self.events.append(Text(self._padding))
