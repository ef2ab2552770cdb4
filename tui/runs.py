"""The Runs tab: every key's workflows and chat runs."""

from datetime import datetime
from typing import ClassVar

from rich.text import Text
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.widgets import Static

from tui.client import Client, Json
from tui.pane import Pane, Table
from tui.text import cell

_WORDS = {"waiting_for_user": "waiting", "partial_failure": "partly failed"}
_BAR = 10


def _standing(run: Json) -> Text:
    if run["status"] != "running":
        return cell(_WORDS.get(run["status"], run["status"]))
    filled = round(run["progress"] * _BAR)
    return Text(f"{'█' * filled}{'░' * (_BAR - filled)} {run['progress']:.0%}")


class RunsPane(Pane):
    BINDINGS: ClassVar[list[BindingType]] = [Binding("c,delete", "cancel", "Cancel run", id="runs.cancel")]

    def __init__(self, client: Client) -> None:
        super().__init__(client, id="runs-pane")
        self._table = Table(("Started", 12), ("Key", 10), ("What", 31), ("Status", 15), id="runs-table")
        self._empty = Static(
            "No runs yet. Workflows, and chats that use tools, are listed here.", classes="note"
        )

    def compose(self) -> ComposeResult:
        yield from (self._table, self._empty)

    def opened(self) -> None:
        self._table.focus()
        self.attempt(self._reload())

    def show_status(self, status: Json, visible: bool) -> None:
        if visible:
            self.attempt(self._reload())

    async def _reload(self) -> None:
        runs = await self.client.call("GET", "/admin/runs")
        self._empty.display = not runs
        self._table.show(
            {
                run["id"]: [
                    cell(f"{datetime.fromtimestamp(run['created']):%b %d %H:%M}"),
                    cell(run["key"]),
                    cell(run["title"]),
                    _standing(run),
                ]
                for run in runs
            }
        )

    def action_cancel(self) -> None:
        async def cancel(run_id: str) -> None:
            await self.client.call("DELETE", f"/admin/runs/{run_id}")
            await self._reload()

        if selected := self._table.selected:
            self.attempt(cancel(selected))
