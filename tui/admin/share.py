"""The QR code that pairs a phone."""

import time
from typing import ClassVar

from textual import on, work
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal, Vertical
from textual.content import Content
from textual.screen import ModalScreen
from textual.widgets import Button, Static

from tui.client import ApiError, Client
from tui.widgets.text import clean, plain
from tui.wire import Invitation, Sharing

ROUTE = "/admin/share"
POLL_SECONDS = 1.0


class Share(ModalScreen[None]):
    """While it is open, a code that is used or expires is replaced."""

    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape", "dismiss", "Hide"),
        Binding("a", "next_address", "Another address"),
    ]

    def __init__(self, client: Client, invitation: Invitation) -> None:
        super().__init__()
        self._client, self._invitation = client, invitation
        self._earlier = len(invitation.paired)
        self._qr, self._text = Static(id="qr"), Static(id="invitation")

    def compose(self) -> ComposeResult:
        with Horizontal(classes="dialog") as frame:
            frame.border_title = "Shared with your network"
            yield self._qr
            with Vertical():
                yield self._text
                with Horizontal(classes="buttons"):
                    yield Button("Hide (Esc)", "primary", id="hide", compact=True)
                    yield Button("Stop sharing (F7)", id="stop", compact=True, action="app.share")

    def on_mount(self) -> None:
        self._show(self._invitation)
        self.set_interval(POLL_SECONDS, self._check)

    def on_resize(self) -> None:
        self._show(self._invitation)

    def _show(self, invitation: Invitation) -> None:
        self._invitation, code = invitation, clean(invitation.code)
        lines = [
            Content("Scan this with a phone on the same Wi-Fi, or open"),
            Content.styled(clean(invitation.server_url), "bold"),
            Content.assemble("and type ", (f"{code[:4]}-{code[4:]}", "bold $text-accent")),
            Content("On a PC: appliance chat --find\nEach code pairs one guest. Keys (F5) revokes them."),
        ]
        if self.size.height < len(invitation.qr) + 2:
            lines.insert(0, Content.styled("Make the window taller to scan it.", "$text-warning"))
        if paired := invitation.paired[self._earlier :]:
            lines.append(Content.styled(clean(f"Paired: {', '.join(paired[-3:])}"), "bold $text-success"))
        if len(invitation.addresses) > 1:
            lines.append(Content("No answer? A tries another address."))
        lines += [Content.styled(clean(note), "$text-muted") for note in invitation.notes]
        self._qr.update(plain("\n".join(invitation.qr)))
        self._text.update(Content("\n").join(lines))

    async def _check(self) -> None:
        try:
            now = await self._client.get(ROUTE, Sharing, patience=10)
        except ApiError:  # the app says that the server is away; when it is back, it has no code
            self._invitation.expires_at = 0
            return
        if not self.is_active:
            return
        if not now.server_url:
            self.dismiss()
        elif now.paired != self._invitation.paired or time.time() >= self._invitation.expires_at:
            self._renew()

    @work(exclusive=True)
    async def _renew(self, address: str | None = None) -> None:
        try:
            self._show(await self._client.post(ROUTE, Invitation, {"address": address}))
        except ApiError as error:
            self.notify(clean(str(error)), severity="error", markup=False)
            if not address and self.is_active:  # a dead code must not stay on the screen
                self.dismiss()

    def action_next_address(self) -> None:
        addresses, now = self._invitation.addresses, self._invitation.address
        if now in addresses:
            self._renew(addresses[(addresses.index(now) + 1) % len(addresses)])

    @on(Button.Pressed, "#hide")
    def _hide(self) -> None:
        self.dismiss()
