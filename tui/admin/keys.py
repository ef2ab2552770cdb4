"""The Keys tab."""

import time
from collections.abc import Awaitable, Callable
from datetime import datetime
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.widgets import Input, Static

from tui.admin.connect import Connect, reach
from tui.client import ApiError, Client
from tui.widgets.dialogs import Choice, Field, Form
from tui.widgets.pane import Pane, Table, attempted
from tui.widgets.text import cell, plain
from tui.wire import DayUsage, Key, Named, Secret, Status

_LIMIT = "Requests a minute: empty for the server's limit, 0 for none"


def _number(text: str) -> int | None:
    if text and not text.isdecimal():
        raise ApiError(f"{text} is not a whole number.")
    return int(text) if text else None


def _number_field(name: str, value: int | None = None) -> Field:
    return Input("" if value is None else str(value), type="integer", id=name, compact=True)


def _standing(key: Key) -> str:
    if not key.expires:
        return "active"
    if key.expires < time.time():
        return "expired"
    day = datetime.fromtimestamp(key.expires)
    return f"guest to {day:%b %d}" if key.guest else f"until {day:%Y-%m-%d}"


def _share(used: int, budget: int | None) -> str:
    amounts = (used,) if budget is None else (used, budget)
    return "/".join(f"{amount // 1000}k" if amount >= 10_000 else str(amount) for amount in amounts)


def _on_selected(change: Callable[["KeysPane", Key], Awaitable[None]]) -> Callable[["KeysPane"], None]:
    @attempted
    async def action(pane: "KeysPane") -> None:
        if selected := pane._table.selected:
            await change(pane, pane._keys[selected])
            await pane._reload()

    return action


class KeysPane(Pane):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("n", "create", "New", id="keys.create"),
        Binding("p", "app.pair", "Pair", id="keys.pair"),
        Binding("l", "limit", "Limit", id="keys.limit"),
        Binding("b", "budget", "Budget", id="keys.budget"),
        Binding("t", "tools", "Tools", id="keys.tools"),
        Binding("x,delete", "revoke", "Revoke", id="keys.revoke"),
        Binding("c", "connect", "Connect", id="keys.connect"),
    ]

    def __init__(self, client: Client) -> None:
        super().__init__(client, id="keys-pane")
        self._table = Table(
            ("Name", 12),
            ("Status", 16),
            ("A minute", 8),
            ("Tokens today", 13),
            ("Units", 7),
            ("Models", 10),
            id="keys-table",
        )
        self._details = Static(classes="details")
        self._details.border_title = "Address"
        self._keys: dict[str, Key] = {}
        self._status: Status | None = None

    def compose(self) -> ComposeResult:
        yield from (self._table, self._details)

    def opened(self) -> None:
        self._table.focus()
        self.attempt(self._reload())

    def show_status(self, status: Status, visible: bool) -> None:
        if not self._status or reach(status) != reach(self._status):
            self._details.update(plain(reach(status)))
        self._status = status

    async def _reload(self) -> None:
        self._keys = {
            key.id: key for key in await self.client.get("/admin/keys", list[Key]) if not key.revoked
        }
        rows, today = {}, {row.key_id: row for row in await self.client.get("/admin/usage", list[DayUsage])}
        for key_id, key in self._keys.items():
            limit = {None: "default", 0: "no limit"}.get(key.rate_limit, key.rate_limit)
            day = today.get(key_id, DayUsage(key_id))
            used = _share(day.tokens, key.daily_tokens), _share(day.units, key.daily_units)
            rows[key_id] = [
                *map(cell, (key.name, _standing(key), limit, *used, ", ".join(key.models or ["all"])))
            ]
        self._table.show(dict(rows))

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        return bool(self._status)

    @attempted
    async def action_create(self) -> None:
        fields: dict[str, Field] = {
            "Who or what is it for?": Input(placeholder="home-assistant", id="name", compact=True),
            _LIMIT: _number_field("limit"),
            "Days until it expires: empty for never": _number_field("days"),
        }
        if values := await self.app.push_screen_wait(Form("New key", "Create", fields)):
            body = {
                "name": values["name"],
                "rate_limit": _number(values["limit"]),
                "expires_in_days": _number(values["days"]),
            }
            programs = await self.client.get("/admin/programs", list[Named])
            created = await self.client.post("/admin/keys", Secret, body)
            await self._connect(programs, created.key)

    @_on_selected
    async def action_limit(self, key: Key) -> None:
        form = Form(f"Limit {key.name}", "Save", {_LIMIT: _number_field("limit", key.rate_limit)})
        if values := await self.app.push_screen_wait(form):
            await self.client.call("PATCH", f"/admin/keys/{key.id}", {"rate_limit": _number(values["limit"])})

    @_on_selected
    async def action_budget(self, key: Key) -> None:
        fields = {
            "Tokens a day: empty for no limit": _number_field("tokens", key.daily_tokens),
            "Capacity units a day, for making media": _number_field("units", key.daily_units),
        }
        if values := await self.app.push_screen_wait(Form(f"Budget of {key.name}", "Save", fields)):
            amounts = {what: _number(text) for what, text in values.items()}
            await self.client.call("PUT", f"/admin/keys/{key.id}/budget", amounts)

    @_on_selected
    async def action_tools(self, key: Key) -> None:
        now, then = ("on", "off") if key.built_in_tools else ("off", "on")
        question = Choice(
            f"Built-in tools are {now} for {key.name}",
            "When they are on and a model that makes media is installed, they are added to each of its"
            " chat requests. When they are off, a request has to ask for them.",
            switch=f"Turn {then}",
        )
        if await self.app.push_screen_wait(question):
            await self.client.call("PUT", f"/admin/keys/{key.id}/built-in-tools", {"enabled": then == "on"})

    @_on_selected
    async def action_revoke(self, key: Key) -> None:
        question = Choice(f"Revoke {key.name}?", "It stops working at once, and for good.", revoke="Revoke")
        if await self.app.push_screen_wait(question):
            await self.client.call("DELETE", f"/admin/keys/{key.id}")

    @attempted
    async def action_connect(self) -> None:
        await self._connect(await self.client.get("/admin/programs", list[Named]))

    async def _connect(self, programs: list[Named], key: str | None = None) -> None:
        await self.app.push_screen_wait(Connect(self.client, programs, key))
        await self._reload()
