"""The reply to a raw prompt, where no tag means anything."""

from appliance.chat.formats.output import Output
from appliance.chat.formats.reply_format import Expectation, ReplyFormat
from appliance.chat.formats.scanner import Scan, Scanner


class Raw(ReplyFormat):
    def opens_thinking(self, prompt: str) -> bool:
        return False

    def parse(self, scanner: Scanner, output: Output, expected: Expectation) -> Scan[None]:
        yield from scanner.copy_until([], output.verbatim)
