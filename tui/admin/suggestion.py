"""Offers the best model for this machine, for as long as the demo answers."""

import contextlib

from textual import work
from textual.widgets import Static

from tui.client import ApiError, Client
from tui.widgets.text import gigabytes, plain, speed
from tui.wire import Advice, BestModel, Download, Status


class Suggestion(Static):
    def __init__(self, client: Client) -> None:
        super().__init__(id="suggestion")
        self.model: BestModel | None = None
        self.is_downloading = False
        self.display = False
        self._client = client
        self._asked_for: str | None = None
        self._downloads: list[Download] = []

    def show_status(self, status: Status) -> None:
        self._downloads = status.downloads
        # Not while a model loads, which would disturb the measurement of the machine.
        if status.default_model != self._asked_for and status.status != "loading":
            self._asked_for, self.model = status.default_model, None
            self._ask()
        self._draw()

    @work(exclusive=True)
    async def _ask(self) -> None:
        with contextlib.suppress(ApiError):
            self.model = (await self._client.get("/admin/models/suggestion", Advice)).model
        self._draw()

    def _draw(self) -> None:
        self.display = bool(model := self.model)
        if not model:
            return
        download = next((d for d in self._downloads if d.model == model.id and d.running), None)
        self.is_downloading = bool(download)
        if download:
            text = f"Getting {model.name}: {download.share:.0%}. The demo answers meanwhile. F8 stops."
        else:
            facts = f"{gigabytes(model.size)}, {speed(model.tokens_per_second)} tokens/s"
            verb = "uses" if model.installed else "gets"
            text = f"Best for this PC: {model.name} ({facts}). F8 {verb} it."
        self.update(plain(text))
