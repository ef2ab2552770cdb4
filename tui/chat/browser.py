"""Finds a saved chat."""

from datetime import datetime
from typing import ClassVar

from textual import on, work
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.content import Content
from textual.widgets import Button, Input, OptionList
from textual.widgets.option_list import Option

from tui.client import ApiError, Client
from tui.widgets.dialogs import Choice, Dialog
from tui.widgets.text import clean, plain
from tui.wire import SavedChat


class Browser(Dialog[str]):
    """Closes with the id of the chat to open."""

    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("up", "move(-1)", show=False),
        Binding("down", "move(1)", show=False),
    ]

    def __init__(self, client: Client) -> None:
        super().__init__("Saved chats", open="Open", delete="Delete", cancel="Close")
        self._client = client
        self._search = Input(placeholder="Search", compact=True)
        self._chats = OptionList(compact=True)

    def content(self) -> ComposeResult:
        yield from (self._search, self._chats)

    def on_mount(self) -> None:
        self._load()

    @on(Input.Changed)
    @work(exclusive=True)
    async def _load(self) -> None:
        try:
            found = await self._client.get("/app/conversations", list[SavedChat], q=self._search.value)
        except ApiError as error:
            self._chats.set_options([Option(plain(str(error)), disabled=True)])
            return
        options = [
            Option(
                Content.assemble(
                    (f"{datetime.fromtimestamp(chat.updated):%d %b %H:%M}  ", "dim"), clean(chat.title)
                ),
                chat.id,
            )
            for chat in found
        ]
        self._chats.set_options(options or [Option("Nothing found.", disabled=True)])
        self._chats.highlighted = 0 if options else None

    def action_move(self, step: int) -> None:
        (self._chats.action_cursor_down if step > 0 else self._chats.action_cursor_up)()

    @on(Input.Submitted)
    @on(OptionList.OptionSelected)
    @on(Button.Pressed, "#open")
    def _open(self) -> None:
        if option := self._chats.highlighted_option:
            self.dismiss(option.id)

    @on(Button.Pressed, "#delete")
    @work(group="delete")
    async def _delete(self) -> None:
        if not (option := self._chats.highlighted_option):
            return
        question = Choice("Delete this chat?", str(option.prompt), delete="Delete")
        if await self.app.push_screen_wait(question):
            try:
                await self._client.call("DELETE", f"/app/conversations/{option.id}")
            except ApiError as error:
                self.notify(clean(str(error)), severity="error", markup=False)
            self._load()
