"""Questions that interrupt."""

from typing import ClassVar, TypeVar

from textual import on
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal, Vertical, VerticalScroll
from textual.screen import ModalScreen
from textual.widget import Widget
from textual.widgets import Button, Input, Label, Select, SelectionList, Static, TextArea

from tui.widgets.text import plain

T = TypeVar("T")
Field = Input | Select[str] | TextArea


class Dialog(ModalScreen[T | None]):
    """Escape closes it with None."""

    BINDINGS: ClassVar[list[BindingType]] = [Binding("escape", "dismiss", "Close")]

    def __init__(self, title: str, **buttons: str) -> None:
        super().__init__()
        self._heading = title
        self._buttons = buttons

    def content(self) -> ComposeResult:
        yield from ()

    def compose(self) -> ComposeResult:
        with Vertical(classes="dialog") as frame:
            frame.border_title = plain(self._heading)
            yield from self.content()
            with Horizontal(classes="buttons"):
                for index, (name, label) in enumerate(self._buttons.items()):
                    yield Button(label, "default" if index else "primary", id=name, compact=True)

    @on(Button.Pressed, "#cancel")
    def _cancel(self) -> None:
        self.dismiss(None)


class Choice(Dialog[str]):
    """Closes with the id of the button."""

    def __init__(self, title: str, question: str, **buttons: str) -> None:
        super().__init__(title, **buttons, cancel="Cancel")
        self._question = question

    def content(self) -> ComposeResult:
        yield Static(plain(self._question))

    def on_button_pressed(self, event: Button.Pressed) -> None:
        if event.button.id != "cancel":
            self.dismiss(event.button.id)


class Form(Dialog[dict[str, str]]):
    """Closes with each field's text, by its id."""

    BINDINGS: ClassVar[list[BindingType]] = [Binding("ctrl+s", "accept", "Save")]

    def __init__(self, title: str, action: str, fields: dict[str, Field], remark: str = "") -> None:
        super().__init__(title, accept=action, cancel="Cancel")
        self._fields, self._remark = fields, remark

    def content(self) -> ComposeResult:
        for label, field in self._fields.items():
            yield Label(plain(label))
            yield field
        if self._remark:
            yield Static(plain(self._remark), classes="remark")

    def on_mount(self) -> None:
        for area in self.query(TextArea):
            area.move_cursor(area.document.end)

    @on(Input.Submitted)
    @on(Button.Pressed, "#accept")
    def action_accept(self) -> None:
        texts = {f.id: f.text if isinstance(f, TextArea) else str(f.value) for f in self._fields.values()}
        self.dismiss({name or "": text.strip() for name, text in texts.items()})


class Checklist(Dialog[list[str]]):
    """Closes with the names that are ticked."""

    BINDINGS: ClassVar[list[BindingType]] = [Binding("ctrl+s", "accept", "Save")]

    def __init__(self, title: str, question: str, ticked: dict[str, bool]) -> None:
        super().__init__(title, accept="Save", cancel="Cancel")
        self._question = question
        self._list = SelectionList[str](
            *((plain(name), name, on) for name, on in ticked.items()), compact=True
        )

    def content(self) -> ComposeResult:
        yield from (Static(plain(self._question)), self._list)

    @on(Button.Pressed, "#accept")
    def action_accept(self) -> None:
        self.dismiss(self._list.selected)


class Page(Dialog[None]):
    """Something to read."""

    def __init__(self, title: str, body: Widget) -> None:
        super().__init__(title, cancel="Close")
        self._body = body

    def content(self) -> ComposeResult:
        yield VerticalScroll(self._body)
