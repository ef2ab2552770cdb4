"""Searching the hub, and comparing a repository's quantizations."""

import re
from typing import ClassVar

from textual import on, work
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.widgets import Input, Static

from tui.client import ApiError, Client, T
from tui.widgets.dialogs import Dialog
from tui.widgets.pane import Table
from tui.widgets.text import cell, gigabytes, plain, speed
from tui.wire import Quantization, Repository

_FILE_WIDTH = 36


def _file_name(file: str) -> str:
    """Its end, which is where the quantization is named."""
    name = re.sub(r"(-00001-of-\d+)?\.gguf$", "", file.rpartition("/")[2])
    return name if len(name) <= _FILE_WIDTH else f"…{name[1 - _FILE_WIDTH :]}"


class HubSearch(Dialog[Quantization]):
    """Closes with the chosen quantization."""

    BINDINGS: ClassVar[list[BindingType]] = [Binding("escape", "back", "Back")]

    def __init__(self, client: Client) -> None:
        super().__init__("Find a model on Hugging Face", cancel="Close")
        self._client = client
        self._query = Input(placeholder="Words to search for, or OWNER/REPO", compact=True)
        self._repositories = Table(("Repository", 58), ("Downloads", 10), id="repositories")
        self._files = Table(("File", _FILE_WIDTH), ("Size", 8), ("Runs on", 9), ("Tokens/s", 10), id="files")
        self._note = Static("Enter sends these words to Hugging Face.", id="note")
        self._quantizations: dict[str, Quantization] = {}
        self._files.display = False
        self.add_class("wide")

    def content(self) -> ComposeResult:
        yield from (self._query, self._repositories, self._files, self._note)

    def _turn_to(self, table: Table) -> None:
        self._repositories.display, self._files.display = table is self._repositories, table is self._files
        (table if table.row_count else self._query).focus()

    async def _ask(self, path: str, shape: type[T], **query: str) -> T | None:
        self._note.update("Asking the hub …")
        try:
            return await self._client.get(f"/admin/hub/{path}", shape, None, **query)
        except ApiError as error:
            self._note.update(plain(str(error)))
            return None

    @on(Input.Submitted)
    def _submitted(self) -> None:
        if "/" in (words := self._query.value.strip()):  # the server finds the repository in what was pasted
            self._compare(words)
        elif words:
            self._search(words)

    @work(exclusive=True)
    async def _search(self, words: str) -> None:
        if (found := await self._ask("search", list[Repository], q=words)) is not None:
            self._repositories.show({r.repo: [cell(r.repo), cell(f"{r.downloads:>10,}")] for r in found})
            self._note.update("Enter compares its files." if found else "No GGUF repository matches that.")
            self._turn_to(self._repositories)

    @on(Table.RowSelected, "#repositories")
    def _repository_chosen(self) -> None:
        self._compare(self._repositories.selected or "")

    @work(exclusive=True)
    async def _compare(self, repo: str) -> None:
        if (files := await self._ask("files", list[Quantization], repo=repo)) is None:
            return
        self._quantizations = {each.source: each for each in files}
        rows = {}
        for source, each in self._quantizations.items():
            size, pace = gigabytes(each.size).rjust(8), speed(each.tokens_per_second)
            style = "" if each.tokens_per_second else "dim"
            rows[source] = [cell(text, style) for text in (_file_name(each.file), size, each.fit, pace)]
        self._files.show(dict(rows))
        self._files.border_title = plain(repo)
        self._note.update(plain(f"{repo} has no model in a GGUF file."))
        self._turn_to(self._files)
        self._describe()

    @on(Table.RowHighlighted, "#files")
    def _describe(self) -> None:
        if chosen := self._quantizations.get(self._files.selected or ""):
            self._note.update(plain(f"{chosen.fit_reason} Speeds are estimates. Enter downloads it."))

    @on(Table.RowSelected, "#files")
    def _file_chosen(self) -> None:
        self.dismiss(self._quantizations.get(self._files.selected or ""))

    def action_back(self) -> None:
        if self._files.display and self._repositories.row_count:
            self._note.update("Enter compares its files.")
            self._turn_to(self._repositories)
        else:
            self.dismiss(None)
