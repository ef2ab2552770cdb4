"""The server's common settings."""

from typing import Any, ClassVar

from textual import on, work
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Grid
from textual.widgets import Button, Input, Label, Select, Static

from tui.client import ApiError, Client, Json
from tui.widgets.dialogs import Dialog
from tui.widgets.text import clean, plain
from tui.wire import Settings

ROUTE = "/admin/settings"
_LABELS = {
    "rate_limit": "Requests a minute for a key (0: any)",
    "idle_unload_minutes": "Unload after idle minutes (0: never)",
    "gpu_reserve_mb": "GPU memory left for the desktop, MB",
    "pause_for": "Game mode while these programs run",
    "record_replays": "Record chat turns",
    "host": "Serve the network",
    "port": "Port",
}
_CHOICES: dict[str, dict[Any, str]] = {
    "record_replays": {True: "Yes", False: "No"},
    "host": {"127.0.0.1": "Only while shared", "0.0.0.0": "Always"},
}


def _as_text(value: Any) -> str:
    return clean(", ".join(value)) if isinstance(value, list) else str(value).removesuffix(".0")


def _parsed(name: str, text: str) -> Any:
    if name == "pause_for":
        return [part.strip() for part in text.split(",") if part.strip()]
    if not (text.isascii() and text.replace(".", "", 1).isdecimal()):
        raise ApiError(f"{_LABELS[name]}: type a number, 0 or more.")
    return float(text) if "." in text else int(text)


class SettingsDialog(Dialog[None]):
    """It stays open, with what was typed, until the server has accepted that."""

    BINDINGS: ClassVar[list[BindingType]] = [Binding("ctrl+s", "save", "Save")]

    def __init__(self, client: Client, settings: Settings) -> None:
        super().__init__("Settings", save="Save", cancel="Cancel")
        self._client, self._values, self._later = client, settings.values, settings.at_next_start
        self._fields = {name: self._field(name, self._values[name]) for name in _LABELS}
        self._problem = Static(id="problem")

    @staticmethod
    def _field(name: str, value: Any) -> Input | Select[Any]:
        if name in _CHOICES:
            choices = _CHOICES[name] | ({} if value in _CHOICES[name] else {value: value})
            options = [(plain(label), each) for each, label in choices.items()]
            return Select(options, value=value, allow_blank=False, compact=True, id=name)
        example = "game.exe, other.exe" if name == "pause_for" else ""
        return Input(_as_text(value), example, max_length=0 if example else 12, compact=True, id=name)

    def content(self) -> ComposeResult:
        with Grid():
            for name, field in self._fields.items():
                yield Label(_LABELS[name] + (" (from the next start)" if name in self._later else ""))
                yield field
        yield self._problem

    def _changes(self) -> Json:
        changes: Json = {}
        for name, field in self._fields.items():
            if isinstance(field, Select):
                if field.value != self._values[name]:
                    changes[name] = field.value
            elif field.value != _as_text(self._values[name]):
                changes[name] = _parsed(name, field.value.strip())
        return changes

    @on(Input.Submitted)
    @on(Button.Pressed, "#save")
    @work(exclusive=True)
    async def action_save(self) -> None:
        try:
            if changes := self._changes():
                await self._client.call("PATCH", ROUTE, changes)
                waiting = [name for name in changes if name in self._later]
                self.notify(
                    f"Saved. Restart the server for its new {' and '.join(waiting)}." if waiting else "Saved."
                )
        except ApiError as error:
            self._problem.update(plain(str(error)))
        else:
            self.dismiss(None)
