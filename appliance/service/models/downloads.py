"""Downloads that the server runs for its clients. They go on when the client leaves."""

import logging
import threading
from dataclasses import dataclass
from typing import TYPE_CHECKING

from appliance.errors import ApplianceError, NotFound
from appliance.models.entry import ModelEntry
from appliance.store.database import Database
from appliance.store.home import Home

if TYPE_CHECKING:
    from appliance.models.hub import Progress
    from appliance.models.library import Library

log = logging.getLogger(__name__)


@dataclass
class Download:
    entry: ModelEntry
    progress: "Progress"
    running: bool = True
    error: str | None = None


class Downloads:
    def __init__(self, home: Home, database: Database) -> None:
        self._home, self._database = home, database
        self.by_model: dict[str, Download] = {}
        self.interrupted: list[ModelEntry] = []  # by closing

    def library(self) -> "Library":
        from appliance.models.library import Library  # the hub's client is large, and rarely needed

        return Library(self._home, self._database)

    def start(self, entry: ModelEntry) -> Download:
        from appliance.models.hub import Progress

        if entry.id not in self.by_model or not self.by_model[entry.id].running:
            self.by_model[entry.id] = download = Download(entry, Progress())
            threading.Thread(target=self._run, args=(entry, download), name="download", daemon=True).start()
        return self.by_model[entry.id]

    def _run(self, entry: ModelEntry, download: Download) -> None:
        try:
            self.library().pull(entry, download.progress)
        except Exception as error:
            download.error = str(error)
            if not download.progress.cancelled.is_set():
                log.error("%s", error, exc_info=not isinstance(error, ApplianceError))
        download.running = False

    def cancel(self, model_id: str) -> None:
        if model_id not in self.by_model:
            raise NotFound(f"{model_id} is not being downloaded.")
        self.by_model[model_id].progress.cancelled.set()

    def close(self) -> None:
        for download in self.by_model.values():
            if download.running and not download.progress.cancelled.is_set():
                self.interrupted.append(download.entry)
                download.progress.cancelled.set()
