"""The shape that most replies share: thinking between tags, then text."""

from appliance.chat.formats.output import Output, Parsed
from appliance.chat.scanner import Scan, Scanner


class ReplyFormat:
    think_open = "<think>"
    think_close = "</think>"

    @property
    def markers(self) -> tuple[str, ...]:
        """The tags that the parser must see, even where the vocabulary calls them control tokens."""
        return self.think_open, self.think_close

    def opens_thinking(self, prompt: str) -> bool:
        return prompt.rstrip().endswith(self.think_open)

    def parse(self, scanner: Scanner, output: Output, thinking: bool) -> Scan[None]:
        while True:
            if thinking:
                output.begin(text=False)
                yield from scanner.copy_until([self.think_close], output.reasoning)
                output.begin(text=True)
            marker = yield from scanner.copy_until([self.think_open], output.text)
            if marker is None:
                return
            # In the middle of a line, the model is writing about the tag.
            if not (thinking := output.at_line_start):
                output.text(marker)


class ReplyParser:
    """Feeds one reply's text to its format."""

    def __init__(self, reply_format: ReplyFormat, thinking: bool) -> None:
        self._scanner = Scanner()
        self.output = Output()
        self._parser = reply_format.parse(self._scanner, self.output, thinking)

    def feed(self, text: str, *, last: bool = False) -> list[Parsed]:
        self._scanner.feed(text, self._parser, last=last)
        if last:
            self.output.finish()
        events, self.output.events = self.output.events, []
        return events
