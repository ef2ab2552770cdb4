"""Asks whether a tool may run."""

from textual.app import ComposeResult
from textual.containers import VerticalScroll
from textual.widgets import Button, Label, Static

from tui.widgets.dialogs import Dialog
from tui.widgets.text import plain
from tui.wire import Approval, ApprovalRequest


class ApprovalDialog(Dialog[Approval]):
    """Closes with the answer to send."""

    # It may open while the user types, and then neither Enter nor Space may answer.
    AUTO_FOCUS = "VerticalScroll"

    def __init__(self, request: ApprovalRequest) -> None:
        super().__init__(f"Run {request.tool}?", allow="Allow", always="Always", deny="Deny")
        self._request = request

    def content(self) -> ComposeResult:
        yield Static("It may change or delete something. Its arguments:")
        with VerticalScroll():
            yield Static(plain(self._request.arguments))
        if self._request.may_always:
            yield Label("Always allows it from now on, with any arguments.")
        else:
            yield Label("Only the owner can allow it for always.")

    def on_mount(self) -> None:
        self.query_one("#always").disabled = not self._request.may_always

    def on_button_pressed(self, event: Button.Pressed) -> None:
        choice = event.button.id
        self.dismiss(Approval(self._request.tool_call_id, choice != "deny", choice == "always"))
