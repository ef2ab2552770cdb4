"""Where a parser puts what it finds."""

from appliance.chat.events import Reasoning, Text

Parsed = Text | Reasoning


class Output:
    """Collects events, leaving out the whitespace that only pads a tag."""

    def __init__(self) -> None:
        self.events: list[Parsed] = []
        self.in_text = True
        self.at_line_start = True
        self._padding = ""
        self._section_empty = True
        self._after_tag = False

    def text(self, text: str) -> None:
        if not text:
            return
        if self._section_empty and text.isspace():
            self._padding += text
            return
        text = self._padding + text
        self._padding = ""
        self.events.append(Text(text.lstrip() if self._section_empty and self._after_tag else text))
        self._section_empty = False
        self.at_line_start = text.endswith("\n")

    def reasoning(self, text: str) -> None:
        text = self._padding + text
        kept = text.rstrip()
        self._padding = text[len(kept) :]
        if kept:
            self.events.append(Reasoning(kept.lstrip() if self._section_empty else kept))
            self._section_empty = False

    def begin(self, *, text: bool) -> None:
        """A tag has started another part of the reply."""
        self.in_text = text
        self._padding = ""
        self._section_empty = self._after_tag = self.at_line_start = True

    def finish(self) -> None:
        if self.in_text and self._padding and not (self._section_empty and self._after_tag):
            self.events.append(Text(self._padding))
