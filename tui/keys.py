"""The Keys tab."""

import time
from datetime import datetime
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.widgets import Input, Static

from tui.client import ApiError, Client, Json
from tui.connect import Connect, reach
from tui.dialogs import Choice, Field, Form
from tui.pane import Pane, Table
from tui.text import cell, plain

_LIMIT = "Requests a minute: empty for the server's limit, 0 for none"


def _number(text: str) -> int | None:
    if text and not text.isdecimal():
        raise ApiError(f"{text} is not a whole number.")
    return int(text) if text else None


def _standing(key: Json) -> str:
    if not key["expires"]:
        return "active"
    if key["expires"] < time.time():
        return "expired"
    day = datetime.fromtimestamp(key["expires"])
    return f"guest to {day:%b %d}" if key.get("guest") else f"until {day:%Y-%m-%d}"


def _share(used: int, budget: int | None) -> str:
    amounts = (used,) if budget is None else (used, budget)
    return "/".join(f"{amount // 1000}k" if amount >= 10_000 else str(amount) for amount in amounts)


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
        self._keys: dict[str, Json] = {}
        self._status: Json = {}

    def compose(self) -> ComposeResult:
        yield from (self._table, self._details)

    def opened(self) -> None:
        self._table.focus()
        self.attempt(self._reload())

    def show_status(self, status: Json, visible: bool) -> None:
        if not self._status or reach(status) != reach(self._status):
            self._details.update(plain(reach(status)))
        self._status = status

    async def _reload(self) -> None:
        self._keys = {
            key["id"]: key for key in await self.client.call("GET", "/admin/keys") if not key["revoked"]
        }
        rows, today = {}, {row["key_id"]: row for row in await self.client.call("GET", "/admin/usage")}
        for key_id, key in self._keys.items():
            limit = {None: "default", 0: "no limit"}.get(key["rate_limit"], key["rate_limit"])
            used = (
                _share(today.get(key_id, {}).get(what, 0), key[f"daily_{what}"])
                for what in ("tokens", "units")
            )
            rows[key_id] = [
                *map(cell, (key["name"], _standing(key), limit, *used, ", ".join(key["models"] or ["all"])))
            ]
        self._table.show(dict(rows))

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        return bool(self._status)

    def action_create(self) -> None:
        self.attempt(self._create())

    async def _create(self) -> None:
        fields: dict[str, Field] = {
            "Who or what is it for?": Input(placeholder="home-assistant", id="name", compact=True),
            _LIMIT: Input(type="integer", id="limit", compact=True),
            "Days until it expires: empty for never": Input(type="integer", id="days", compact=True),
        }
        if values := await self.app.push_screen_wait(Form("New key", "Create", fields)):
            body = {
                "name": values["name"],
                "rate_limit": _number(values["limit"]),
                "expires_in_days": _number(values["days"]),
            }
            programs = await self.client.call("GET", "/admin/programs")
            created = await self.client.call("POST", "/admin/keys", body)
            await self._connect(programs, created["key"])

    def action_limit(self) -> None:
        async def limit(key: Json) -> None:
            field = Input(
                "" if key["rate_limit"] is None else str(key["rate_limit"]),
                type="integer",
                id="limit",
                compact=True,
            )
            if values := await self.app.push_screen_wait(
                Form(f"Limit {key['name']}", "Save", {_LIMIT: field})
            ):
                await self.client.call(
                    "PATCH", f"/admin/keys/{key['id']}", {"rate_limit": _number(values["limit"])}
                )
                await self._reload()

        if selected := self._table.selected:
            self.attempt(limit(self._keys[selected]))

    def action_budget(self) -> None:
        async def budget(key: Json) -> None:
            labels = {
                "tokens": "Tokens a day: empty for no limit",
                "units": "Capacity units a day, for making media",
            }
            fields: dict[str, Field] = {
                label: Input(
                    "" if key[f"daily_{what}"] is None else str(key[f"daily_{what}"]),
                    type="integer",
                    id=what,
                    compact=True,
                )
                for what, label in labels.items()
            }
            if values := await self.app.push_screen_wait(Form(f"Budget of {key['name']}", "Save", fields)):
                await self.client.call(
                    "PUT", f"/admin/keys/{key['id']}/budget", {what: _number(values[what]) for what in labels}
                )
                await self._reload()

        if selected := self._table.selected:
            self.attempt(budget(self._keys[selected]))

    def action_tools(self) -> None:
        async def switch(key: Json) -> None:
            now, then = ("on", "off") if key["built_in_tools"] else ("off", "on")
            question = Choice(
                f"Built-in tools are {now} for {key['name']}",
                "When they are on and a model that makes media is installed, they are added to each of its"
                " chat requests. When they are off, a request has to ask for them.",
                switch=f"Turn {then}",
            )
            if await self.app.push_screen_wait(question):
                await self.client.call(
                    "PUT", f"/admin/keys/{key['id']}/built-in-tools", {"enabled": then == "on"}
                )
                await self._reload()

        if selected := self._table.selected:
            self.attempt(switch(self._keys[selected]))

    def action_revoke(self) -> None:
        async def revoke(key: Json) -> None:
            question = Choice(
                f"Revoke {key['name']}?", "It stops working at once, and for good.", revoke="Revoke"
            )
            if await self.app.push_screen_wait(question):
                await self.client.call("DELETE", f"/admin/keys/{key['id']}")
                await self._reload()

        if selected := self._table.selected:
            self.attempt(revoke(self._keys[selected]))

    def action_connect(self) -> None:
        async def connect() -> None:
            await self._connect(await self.client.call("GET", "/admin/programs"))

        self.attempt(connect())

    async def _connect(self, programs: list[Json], key: str | None = None) -> None:
        await self.app.push_screen_wait(Connect(self.client, programs, key))
        await self._reload()
