"""Shows a model a plain name for each tool whose own would not fit its format, as one with a space."""

import re
import zlib
from dataclasses import replace

from appliance.chat.conversation import Conversation, Message, ToolSpec
from appliance.chat.events import Called, ChoiceEvent
from appliance.chat.formats.reply_format import NAME_CHARACTER


class PlainNames:
    def __init__(self, tools: tuple[ToolSpec, ...]) -> None:
        self._plain: dict[str, str] = {}
        taken = {tool.name for tool in tools}
        for name in (tool.name for tool in tools if not re.fullmatch(f"{NAME_CHARACTER}+", tool.name)):
            plain = "_".join(re.findall(f"{NAME_CHARACTER}+", name))
            while not plain or plain in taken:
                plain = f"{plain or 'tool'}_{zlib.crc32(name.encode()):08x}"
            self._plain[name] = plain
            taken.add(plain)
        self._own = {plain: name for name, plain in self._plain.items()}

    def applied(self, conversation: Conversation) -> Conversation:
        if not self._plain:
            return conversation
        tools = conversation.tools
        tools = replace(
            tools,
            specs=tuple(map(self._tool, tools.specs)),
            forced=tools.forced and self._plain.get(tools.forced, tools.forced),
            shown_only=frozenset(self._plain.get(name, name) for name in tools.shown_only),
        )
        return replace(conversation, tools=tools, messages=[*map(self._message, conversation.messages)])

    def _tool(self, tool: ToolSpec) -> ToolSpec:
        if tool.name not in self._plain:
            return tool
        # The name may be all that says what the tool does.
        return replace(tool, name=self._plain[tool.name], description=f"{tool.name}: {tool.description}")

    def _message(self, message: Message) -> Message:
        calls = tuple(replace(call, name=self._plain.get(call.name, call.name)) for call in message.calls)
        return replace(
            message, calls=calls, name=message.name and self._plain.get(message.name, message.name)
        )

    def restored(self, event: ChoiceEvent) -> ChoiceEvent:
        if isinstance(event, Called) and event.call.name in self._own:
            return replace(event, call=replace(event.call, name=self._own[event.call.name]))
        return event
