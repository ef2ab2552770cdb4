"""One message on the screen."""

import json
import re

from markdown_it import MarkdownIt
from textual.app import ComposeResult
from textual.containers import Vertical
from textual.content import Content
from textual.message import Message as Event
from textual.widgets import Collapsible, Markdown, Static

from tui.chat.conversation import Message
from tui.chat.preview import Preview
from tui.client import Client
from tui.widgets.text import clean, plain

_MAX_RESULT = 4000
_MAX_GIST = 36


def _parser() -> MarkdownIt:
    return MarkdownIt("gfm-like", {"html": False})  # Textual would drop HTML; this shows it as text


def _gist(arguments: object) -> str:
    """The end of the first, which is most often a path, a query or a name."""
    first = next(iter(arguments.values()), "") if isinstance(arguments, dict) else ""
    text = first if isinstance(first, str) else json.dumps(first, ensure_ascii=False)
    return text and f": {text if len(text) <= _MAX_GIST else '…' + text[-_MAX_GIST:]}"


class Heading(Static):
    """Who is speaking, and what can be done with the message."""

    class Chosen(Event):
        def __init__(self, action: str, message: Message) -> None:
            super().__init__()
            self.action = action
            self.message = message

    def __init__(self, message: Message) -> None:
        name, other = ("You", "edit") if message.role == "user" else ("Assistant", "regenerate")
        links = "  ".join(f"[@click=choose('{action}')]{action}[/]" for action in ("copy", other))
        super().__init__(Content.from_markup(f"[b]{name}[/]  {links}"))
        self._message = message

    def action_choose(self, action: str) -> None:
        self.post_message(self.Chosen(action, self._message))


class MessageView(Vertical):
    def __init__(self, message: Message, client: Client) -> None:
        super().__init__(classes=message.role)
        self._client = client
        self.message = message
        self._thought = Static()
        self._thinking = Collapsible(self._thought, title="Thinking", classes="thinking")
        self._text = Markdown(parser_factory=_parser, open_links=False)
        self._note = Static(classes="note")
        self._drawn_text = self._drawn_thought = self._drawn_tools = 0

    def compose(self) -> ComposeResult:
        yield Heading(self.message)
        if self.message.role == "user":
            yield from (
                Static(plain(f"Attached: {file.name}"), classes="note") for file in self.message.files
            )
            yield Static(plain(self.message.content))
        else:
            yield from (self._thinking, self._text, self._note)

    async def catch_up(self, *, live: bool = False, doing: str = "") -> None:
        """Draw what has been added to a reply since the last call."""
        message = self.message
        if message.role == "user":
            return
        self._thinking.display = bool(message.reasoning)
        if len(message.reasoning) > self._drawn_thought:
            self._drawn_thought = len(message.reasoning)
            self._thought.update(plain(message.reasoning))
            self._thinking.title = f"Thinking ({len(message.reasoning.split())} words)"
        for result in message.results(self._drawn_tools):
            self._drawn_tools += 1
            details = f"{json.dumps(result.params, ensure_ascii=False)}\n{result.message}"
            ending = "was denied" if result.error_type == "USER_CANCELLED" else "failed"
            title = f"Ran {result.tool}" if result.ok else f"{result.tool} {ending}"
            # A title is read as markup.
            title = re.sub(r"[][\s]+", " ", clean(title + _gist(result.params)))
            call = Collapsible(Static(plain(details[:_MAX_RESULT])), title=title, classes="tool")
            await self.mount(call, before=self._text)
            for warning in result.warnings:
                await self.mount(Static(plain(warning), classes="note"), before=self._text)
            for asset in result.output_assets:
                if asset.type == "image":
                    await self.mount(Preview(self._client, asset.asset_id), before=self._text)
        if fresh := message.content[self._drawn_text :]:
            self._drawn_text += len(fresh)
            await self._text.append(clean(fresh))
        note = message.note if not live else doing or ("" if message.content else "…")
        self._note.display = bool(note)
        self._note.update(plain(note))
