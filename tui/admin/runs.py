"""The Runs tab: every key's workflows and chat runs."""

from datetime import datetime
from typing import ClassVar

from msgspec.structs import replace
from rich.text import Text
from textual import on
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.widgets import Static

from tui.client import Client
from tui.widgets.approval import ApprovalDialog
from tui.widgets.pane import Pane, Table, attempted
from tui.widgets.text import cell
from tui.wire import ApprovalRequest, Run, Status

_WORDS = {"waiting_for_user": "waiting", "partial_failure": "partly failed"}
_BAR = 10


def _standing(run: Run) -> Text:
    if run.tool_approval_request:
        return cell("asks: Enter", "bold")
    if run.status != "running":
        return cell(_WORDS.get(run.status, run.status))
    filled = round(run.progress * _BAR)
    return Text(f"{'█' * filled}{'░' * (_BAR - filled)} {run.progress:.0%}")


def _row(run: Run) -> list[Text]:
    started = f"{datetime.fromtimestamp(run.created):%b %d %H:%M}"
    return [cell(started), cell(run.key), cell(run.title), _standing(run)]


class RunsPane(Pane):
    BINDINGS: ClassVar[list[BindingType]] = [Binding("c,delete", "cancel", "Cancel run", id="runs.cancel")]

    def __init__(self, client: Client) -> None:
        super().__init__(client, id="runs-pane")
        self._table = Table(("Started", 12), ("Key", 10), ("What", 31), ("Status", 15), id="runs-table")
        self._asking: dict[str, ApprovalRequest | None] = {}
        self._empty = Static(
            "No runs yet. Workflows, and chats that use tools, are listed here.", classes="note"
        )

    def compose(self) -> ComposeResult:
        yield from (self._table, self._empty)

    def opened(self) -> None:
        self._table.focus()
        self.attempt(self._reload())

    def show_status(self, status: Status, visible: bool) -> None:
        if visible:
            self.attempt(self._reload())

    async def _reload(self) -> None:
        runs = await self.client.get("/admin/runs", list[Run])
        self._asking = {run.id: run.tool_approval_request for run in runs}
        self._empty.display = not runs
        self._table.show({run.id: _row(run) for run in runs})

    @on(Table.RowSelected)
    def _chosen(self) -> None:
        async def ask(run_id: str, request: ApprovalRequest) -> None:
            # Whoever's run it is, it is the owner who answers here.
            if answer := await self.app.push_screen_wait(ApprovalDialog(replace(request, may_always=True))):
                await self.client.call("POST", f"/admin/runs/{run_id}/approval", answer)
                await self._reload()

        if (selected := self._table.selected) and (request := self._asking.get(selected)):
            self.attempt(ask(selected, request))

    @attempted
    async def action_cancel(self) -> None:
        if selected := self._table.selected:
            await self.client.call("DELETE", f"/admin/runs/{selected}")
            await self._reload()
