"""The frame around the tabs, and the connection to the server."""

import asyncio
import contextlib
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

from textual import on
from textual.app import App, ComposeResult, SystemCommand
from textual.binding import Binding, BindingType
from textual.screen import Screen
from textual.widgets import Footer, Static, TabbedContent, TabPane

from tui.admin.keys import KeysPane
from tui.admin.models import ModelsPane
from tui.admin.monitor import MonitorPane
from tui.admin.runs import RunsPane
from tui.admin.settings import ROUTE as SETTINGS_ROUTE
from tui.admin.settings import SettingsDialog
from tui.admin.share import ROUTE as SHARE_ROUTE
from tui.admin.share import Share
from tui.admin.suggestion import Suggestion
from tui.admin.tools import ToolsPane
from tui.chat.chat_pane import ChatPane
from tui.client import ApiError, Client
from tui.help import help_page
from tui.widgets.pane import Pane
from tui.widgets.text import plain
from tui.wire import Invitation, Settings, Sharing, Status

RETRY_SECONDS = 1.0
SILENCE_SECONDS = 10.0
_TABS = {"chat": "f2", "monitor": "f3", "models": "f4", "keys": "f5", "runs": "f6", "tools": "f10"}
_CHAT_COMMANDS = [
    ("New chat", "new"),
    ("Open or search saved chats", "browse"),
    ("Choose the model, preset and system prompt", "settings"),
    ("Regenerate the last reply", "regenerate"),
    ("Edit the last message", "edit"),
    ("Copy the last reply", "copy"),
    ("Attach a file", "attach"),
    ("Export this chat as Markdown", "export('md')"),
    ("Export this chat as JSON", "export('json')"),
]
_STATES = {"ok": "● ready", "loading": "◐ loading", "paused": "■ game mode", "error": "▲ model failed"}


class ApplianceApp(App[None]):
    TITLE = "Appliance"
    CSS_PATH = "app.tcss"
    BINDINGS: ClassVar[list[BindingType]] = [
        *(
            Binding(key, f"tab('{tab}')", show=False, priority=True, id=f"tab.{tab}")
            for tab, key in _TABS.items()
        ),
        Binding("f1", "help", "Help", id="app.help"),
        Binding("f7", "share", "Share", priority=True, id="app.share"),
        Binding("f8", "suggested", show=False, id="app.suggested"),
        Binding("f9", "game_mode", "Game", id="app.game_mode"),
        Binding("f12", "server_settings", show=False, id="app.settings"),
        Binding("ctrl+t", "toggle_dark", show=False, id="app.theme"),
        Binding("ctrl+q", "quit", "Quit", priority=True, id="app.quit"),
    ]

    def __init__(self, client: Client, theme_file: Path) -> None:
        super().__init__()
        self.client = client
        self.chat = ChatPane(client)
        self._models = ModelsPane(client)
        self._suggestion = Suggestion(client)
        self.panes: dict[str, Pane] = {
            "chat": self.chat,
            "monitor": MonitorPane(client),
            "models": self._models,
            "keys": KeysPane(client),
            "runs": RunsPane(client),
            "tools": ToolsPane(client),
        }
        self.connected = False
        self.status: Status | None = None
        self._is_owner = True
        self._theme_file = theme_file
        self._inviting = asyncio.Lock()
        self._tabs = TabbedContent(id="tabs")
        self._state = Static(id="state")
        self._banner = Static(id="banner")
        self._shown: tuple[str, str, str] | None = None

    def compose(self) -> ComposeResult:
        with self._tabs:
            for name, pane in self.panes.items():
                tab = TabPane(f"{name.capitalize()} [dim]{_TABS[name].upper()}[/]", pane, id=name)
                tab.disable_messages(TabPane.Focused)  # a late one would bring its tab back to the front
                yield tab
        yield from (self._state, self._suggestion, self._banner, Footer(show_command_palette=False))

    def on_mount(self) -> None:
        with contextlib.suppress(OSError, ValueError):
            if (saved := self._theme_file.read_text()) in self.available_themes:
                self.theme = saved
        self.theme_changed_signal.subscribe(self, lambda _: self._remember_theme())
        self.chat.opened()
        self.run_worker(self.stay_connected())

    async def on_unmount(self) -> None:
        await self.client.close()

    def _remember_theme(self) -> None:
        with contextlib.suppress(OSError):
            self._theme_file.write_text(self.theme)

    async def stay_connected(self) -> None:
        while True:
            try:
                await (self._follow_events() if self._is_owner else self._poll_health())
            except ApiError as error:
                if error.status == 403 and self._is_owner:
                    self._is_owner = False
                    for name in list(_TABS)[1:]:
                        self._tabs.hide_tab(name)
                    self.refresh_bindings()
                    continue
                self.connected = False
                self._show_state("offline", "○ offline", f"{error} Reconnecting …")
                await asyncio.sleep(SILENCE_SECONDS if error.status else RETRY_SECONDS)

    async def _follow_events(self) -> None:
        async with contextlib.aclosing(
            self.client.events("GET", "/admin/events", Status, patience=SILENCE_SECONDS)
        ) as events:
            async for status in events:
                await self._arrived()
                self.show_status(status)

    async def _poll_health(self) -> None:
        """An ordinary key may chat, but not watch the server."""
        try:
            await self.client.call("GET", "/health", patience=SILENCE_SECONDS)
            self._show_state("ok", _STATES["ok"])
        except ApiError as error:
            if error.status != 503:
                raise
            self._show_state("paused", "■ not ready")
        await self._arrived()
        await asyncio.sleep(3 * RETRY_SECONDS)

    async def _arrived(self) -> None:
        if not self.connected:
            await self.chat.refresh_models()
            self.chat.attempt(self.chat.saver.save())
            self.connected = True

    async def _refresh(self) -> None:
        self.show_status(await self.client.get("/admin/status", Status))

    def show_status(self, status: Status) -> None:
        self.status = status
        state = "paused" if status.game_mode else status.status
        banners = {
            "paused": f"Game mode is on, as {status.game_mode}. F9 ends it.",
            "error": f"{status.default_model} cannot load. F4 shows why, and offers other models.",
        }
        label = _STATES[state] + (", shared" if status.shared_url else "")
        self._show_state(state, label, " ".join(filter(None, [banners.get(state), status.cause])))
        self._suggestion.show_status(status)
        for name, pane in self.panes.items():
            pane.show_status(status, visible=name == self._tabs.active)

    def _show_state(self, state: str, label: str, banner: str = "") -> None:
        if self._shown != (state, label, banner):
            self._shown = (state, label, banner)
            for widget, text in ((self._state, label), (self._banner, banner)):
                widget.update(plain(text))
                widget.set_classes(state)
                widget.display = bool(text)

    @on(TabbedContent.TabActivated, "#tabs")
    def _tab_opened(self) -> None:
        self.panes[self._tabs.active].opened()

    @on(ModelsPane.Changed)
    def _models_changed(self) -> None:
        self.chat.attempt(self.chat.refresh_models())

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        if action in ("help", "suggested", "server_settings") and len(self.screen_stack) > 1:
            return False
        if action in ("tab", "share") and len(self.screen_stack) > 1:
            return isinstance(self.screen, Share)
        return self._is_owner or action not in ("tab", "game_mode", "share", "server_settings")

    def action_tab(self, name: str) -> None:
        if isinstance(self.screen, Share):
            self.screen.dismiss()
        if name != self._tabs.active:
            self.set_focus(None)  # or keys would go to the tab that is hidden
            self._tabs.active = name

    def action_help(self) -> None:
        self.push_screen(help_page())

    def action_game_mode(self) -> None:
        async def toggle(action: str) -> None:
            await self.client.call("POST", f"/admin/{action}")
            await self._refresh()

        self.chat.attempt(toggle("resume" if self.status and self.status.game_mode else "pause"))

    def action_suggested(self) -> None:
        if not (model := self._suggestion.model):
            return
        if self._suggestion.is_downloading:
            self.chat.attempt(self.client.call("POST", "/admin/models/stop", {"model": model.id}))
        else:
            self._models.attempt(self._models.get_and_use(model.id))

    def action_server_settings(self) -> None:
        async def show() -> None:
            settings = await self.client.get(SETTINGS_ROUTE, Settings)
            if not isinstance(self.screen, SettingsDialog):
                self.push_screen(SettingsDialog(self.client, settings))

        self.chat.attempt(show())

    def action_share(self) -> None:
        async def toggle() -> None:
            now = await self.client.get(SHARE_ROUTE, Sharing)
            if not now.server_url:
                return await self._invite()
            if isinstance(self.screen, Share):
                await self.screen.dismiss()
            await self.client.call("DELETE", SHARE_ROUTE)
            still = " The server's host setting still serves the LAN." if now.always_open else ""
            self.notify(f"Sharing is off.{still}")
            return await self._refresh()

        self.chat.attempt(toggle())

    def action_pair(self) -> None:
        self.chat.attempt(self._invite())

    async def _invite(self) -> None:
        async with self._inviting:  # a second code would end the one on the screen
            if not isinstance(self.screen, Share):
                dialog = Share(self.client, await self.client.post(SHARE_ROUTE, Invitation))
                await self.push_screen(dialog, lambda _: self.panes[self._tabs.active].opened())
        await self._refresh()

    async def action_quit(self) -> None:
        with contextlib.suppress(ApiError):
            await self.chat.saver.save(self.chat.conversation if self.chat.busy else None)
        self.exit()

    def get_system_commands(self, screen: Screen[Any]) -> Iterable[SystemCommand]:
        async def in_chat(action: str) -> None:
            self.action_tab("chat")
            await self.run_action(action, self.chat)

        for title, action in _CHAT_COMMANDS:
            yield SystemCommand(title, "", partial(in_chat, action))
        if self._is_owner:
            for name in _TABS:
                yield SystemCommand(f"Go to {name.capitalize()}", "", partial(self.action_tab, name))
            yield SystemCommand("Share", "Open the server to your network, or close it", self.action_share)
            yield SystemCommand("Pair a device", "Show a new QR code", self.action_pair)
            yield SystemCommand("Settings", "Of the server", self.action_server_settings)
            yield SystemCommand("Game mode", "Free the GPU, or take it back", self.action_game_mode)
        yield SystemCommand("Help", "", self.action_help)
        yield from (
            command for command in super().get_system_commands(screen) if command.title in ("Theme", "Quit")
        )
