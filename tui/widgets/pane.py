"""A tab, and its tables."""

from collections.abc import Callable, Container, Coroutine, Sequence
from typing import Any, TypeVar

from rich.text import Text
from textual.containers import Vertical
from textual.coordinate import Coordinate
from textual.widgets import DataTable

from tui.client import ApiError, Client
from tui.widgets.text import clean
from tui.wire import Status

P = TypeVar("P", bound="Pane")


class Pane(Vertical):
    def __init__(self, client: Client, *, id: str) -> None:
        super().__init__(id=id)
        self.client = client

    def opened(self) -> None:
        """The tab has come to the front."""

    def show_status(self, status: Status, visible: bool) -> None:
        """The server has reported its state."""

    def attempt(self, work: Coroutine[Any, Any, object]) -> None:
        """Run it in the background, and tell the user if the server refuses."""

        async def guarded() -> None:
            try:
                await work
            except ApiError as error:
                self.tell(str(error), error=True)

        self.run_worker(guarded())

    def tell(self, message: str, *, error: bool = False) -> None:
        self.notify(clean(message), severity="error" if error else "information", markup=False)


def attempted(action: Callable[[P], Coroutine[Any, Any, None]]) -> Callable[[P], None]:
    """For a pane's action that waits, which must not hold up the app meanwhile."""
    return lambda pane: pane.attempt(action(pane))


class Table(DataTable[Text]):
    """Rows by id. The selection stays on its row, and unchanged content is not drawn again."""

    def __init__(self, *columns: tuple[str, int | None], id: str, title: str = "") -> None:
        super().__init__(id=id, cursor_type="row")
        self.border_title = title or None
        self._headings = columns
        self._shown: dict[str, Sequence[Text]] = {}

    def on_mount(self) -> None:
        for label, width in self._headings:
            self.add_column(label, width=width)

    @property
    def selected(self) -> str | None:
        return next(iter(list(self._shown)[self.cursor_row :]), None)

    def show(self, rows: dict[str, Sequence[Text]]) -> None:
        if list(rows.items()) == list(self._shown.items()):
            return
        selected, self._shown = self.selected, rows
        self.clear()
        for row in rows.values():
            self.add_row(*row)
        self.select(selected)

    def select(self, row_id: str | None) -> None:
        if row_id in self._shown:
            self.move_cursor(row=list(self._shown).index(row_id))


class GroupedTable(Table):
    """Rows under headings, which the cursor passes over."""

    _heading_rows: Container[int] = ()

    def show_groups(self, groups: dict[str, dict[str, Sequence[Text]]]) -> None:
        rows: dict[str, Sequence[Text]] = {}
        for heading, members in groups.items():
            rows[f"\n{heading}"] = [Text(), Text(heading, "bold underline")]  # no id has a line break
            rows |= members
        self._heading_rows = {index for index, name in enumerate(rows) if name.startswith("\n")}
        self.show(rows)
        self.cursor_coordinate = self.cursor_coordinate

    def validate_cursor_coordinate(self, value: Coordinate) -> Coordinate:
        value = super().validate_cursor_coordinate(value)
        if value.row not in self._heading_rows or value.row + 1 >= self.row_count:
            return value
        if not value.row:
            self.scroll_home(animate=False)
        return value.up() if 0 < value.row < self.cursor_row else value.down()
