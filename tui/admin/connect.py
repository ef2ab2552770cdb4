"""Settings to paste into other programs, which the server writes."""

import sys

from textual import on, work
from textual.app import ComposeResult
from textual.containers import VerticalScroll
from textual.content import Content
from textual.widgets import Button, Select, Static

from tui.client import ApiError, Client
from tui.widgets.dialogs import Dialog
from tui.widgets.text import clean
from tui.wire import Named, Setup, Status

_ANY = "other"
_PLACEHOLDER = "YOUR_KEY"


def reach(status: Status) -> str:
    if status.lan_urls:
        return "On your network: " + ", ".join(f"{url}/v1" for url in status.lan_urls)
    if shared := status.shared_url:
        return f"Shared with your network at {shared}/v1.\nP pairs another device, and F7 stops sharing."
    address = f", at {status.lan_addresses[0]}" if status.lan_addresses else ""
    always = "Settings (F12) can make it serve that always."
    return f"Only this machine can reach {status.url}/v1.\nF7 shares it with your network{address}.\n{always}"


class Connect(Dialog[None]):
    """With a `key` that was just made, it shows that one. Otherwise, choosing a program makes its key."""

    def __init__(self, client: Client, programs: list[Named], key: str | None = None) -> None:
        super().__init__(
            "Connect a program",
            key="Copy the key",
            settings="Copy these settings",
            shell="Other shell",
            cancel="Close",
        )
        self._client, self._new_key = client, key
        self._shell = "powershell" if sys.platform == "win32" else "posix"
        options = [(clean(program.name), program.id) for program in programs]
        self._program: Select[str] = Select(options, value=_ANY, allow_blank=False, compact=True)
        self._text = Static()
        self._copies = {"key": key or ""}
        self.add_class("wide")

    def content(self) -> ComposeResult:
        if self._new_key:
            yield Static(Content.styled("Copy the key now. It cannot be shown again.", "$text-warning"))
        yield self._program
        yield VerticalScroll(self._text)

    @on(Button.Pressed, "#shell")
    def _switch_shell(self) -> None:
        self._shell = "posix" if self._shell == "powershell" else "powershell"
        self._load()

    @on(Select.Changed)
    @work(exclusive=True)
    async def _load(self) -> None:
        program = self._program.value
        body = {"shell": self._shell, "key": self._new_key or (_PLACEHOLDER if program == _ANY else None)}
        try:
            setup = await self._client.post(f"/admin/programs/{program}", Setup, body)
        except ApiError as error:  # a new key must be shown even so
            setup = Setup(self._new_key or "", [str(error)])
        key = setup.endpoint.key if setup.key_name and setup.endpoint else self._new_key
        self._copies = {"key": key or "", "settings": setup.settings}
        self.query_one("#key").display = bool(key)
        warnings = [Content.styled(clean(warning), "$text-warning") for warning in setup.warnings]
        rest = [Content(clean(text)) for text in (setup.settings, *setup.notes)]
        self._text.update(Content("\n\n").join([*warnings, *rest]))

    @on(Button.Pressed, "#key, #settings")
    def _copy(self, event: Button.Pressed) -> None:
        self.app.copy_to_clipboard(clean(self._copies.get(event.button.id or "", "")))
        self.notify("Copied.")
