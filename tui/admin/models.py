"""The Models tab."""

from collections.abc import Sequence
from typing import ClassVar

from rich.text import Text
from textual import on
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.content import Content
from textual.message import Message
from textual.widgets import Input, ProgressBar, Static

from tui.admin.hub import HubSearch
from tui.client import Client
from tui.widgets.dialogs import Choice, Form
from tui.widgets.pane import GroupedTable, Pane, Table, attempted
from tui.widgets.text import cell, clean, gigabytes, speed
from tui.wire import Download, Model, Status, Weights

_GROUPS = {
    "Chat": ("chat",),
    "Search in documents": ("embedding", "rerank"),
    "Speech to text": ("transcription",),
    "Text to speech": ("speech",),
    "Pictures": ("image", "edit"),
    "Video": ("video", "animate", "sound_to_video", "video_to_video"),
    "Music and sound": ("music", "video_to_audio"),
    "Finding things in pictures": ("detection", "segmentation"),
    "Other": (),
}


def _group(model: Model) -> str:
    return next((name for name, tasks in _GROUPS.items() if model.tasks & {*tasks}), "Other")


class ModelsPane(Pane):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("p", "pull", "Download", id="models.pull"),
        Binding("s", "stop", "Stop", id="models.stop"),
        Binding("d", "default", "Default", id="models.default"),
        Binding("l", "load", "Load", id="models.load"),
        Binding("u", "unload", "Unload", id="models.unload"),
        Binding("f,slash", "find", "Find", id="models.find"),
        Binding("a", "add", "Add", id="models.add"),
        Binding("x,delete", "remove", "Remove", id="models.remove"),
    ]

    class Changed(Message):
        """Which models are installed, or the default, may be different."""

    def __init__(self, client: Client) -> None:
        super().__init__(client, id="models-pane")
        self._table = GroupedTable(
            (" ", 1), ("Model", 30), ("Size", 8), ("Runs on", 10), ("State", 16), id="models-table"
        )
        self._details = Static(classes="details")
        self._progress = ProgressBar(show_eta=True)
        self._models: dict[str, Model] = {}
        self._downloads: dict[str, Download] = {}
        self._seen: object = None
        self._use_when_ready: str | None = None

    def compose(self) -> ComposeResult:
        self._progress.display = False
        yield from (self._table, self._details, self._progress)

    def opened(self) -> None:
        self._table.focus()
        self.attempt(self._reload())

    def show_status(self, status: Status, visible: bool) -> None:
        before = self._downloads
        self._downloads = {download.model: download for download in status.downloads}
        for name, download in self._downloads.items():
            if not download.running and name in before and before[name].running:
                self.attempt(self._downloaded(name, download.error))
        seen = [gauge.name for gauge in status.kv], status.default_model
        if visible and seen != self._seen:
            self._seen = seen
            self.attempt(self._reload())
        elif visible:
            self._draw()

    async def _downloaded(self, name: str, error: str | None) -> None:
        self.tell(error or f"{name} is downloaded.", error=bool(error))
        if name == self._use_when_ready and not error:
            await self._use(name)
        await self._reload()

    async def _reload(self) -> None:
        self._models = {model.id: model for model in await self.client.get("/admin/models", list[Model])}
        self._draw()
        self.post_message(self.Changed())

    def _download_of(self, name: str | None) -> Download | None:
        download = self._downloads.get(name or "")
        return download if download and download.running else None

    def _draw(self) -> None:
        groups: dict[str, dict[str, Sequence[Text]]] = {name: {} for name in _GROUPS}
        for name, model in self._models.items():
            state = model.state
            if download := self._download_of(name):
                state = f"downloading {download.share:.0%}"
            style = {"loaded": "bold", "available": "italic"}.get(state, "")
            size = gigabytes(model.size) if model.size else ""
            values = ("*" if model.default else "", name, size.rjust(7), model.fit, state)
            groups[_group(model)][name] = [cell(value, style) for value in values]
        self._table.show_groups({name: rows for name, rows in groups.items() if rows})
        self._describe()

    @on(Table.RowHighlighted)
    def _describe(self) -> None:
        if not (model := self._models.get(self._table.selected or "")):
            return
        download = self._download_of(model.id)
        error = model.error or (model.id in self._downloads and self._downloads[model.id].error)
        use = "download it and make it the default" if model.state == "available" else "make it the default"
        hint = "" if download else f"Press Enter to {use}."
        pace = speed(model.tokens_per_second)
        lines = [
            (model.description, ""),
            ("" if model.fit_reason == error else model.fit_reason, ""),
            (pace and f"It should write {pace} tokens/s.", ""),
            (error or "", "$text-error"),
            ("This is the default model." if model.default else hint, "$text-accent"),
        ]
        self._details.border_title = Content(clean(f"{model.id} · {model.source}"))
        self._details.update(
            Content("\n").join(Content.styled(clean(text), style) for text, style in lines if text)
        )
        self._progress.display = bool(download)
        if download:
            self._progress.update(total=max(download.total, 1), progress=download.done)
        self.refresh_bindings()

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        model = self._models.get(self._table.selected or "")
        if not model or action in ("add", "find"):
            return action in ("add", "find")
        state = "downloading" if self._download_of(model.id) else model.state
        allowed = {
            "available": ("pull", "remove"),
            "downloading": ("stop",),
            "installed": ("default", "load", "remove"),
            "loaded": ("default", "unload", "remove"),
        }
        return action in allowed.get(state, ()) and not (action == "default" and model.default)

    async def _act(self, action: str, name: str | None) -> None:
        try:
            await self.client.call("POST", f"/admin/models/{action}", {"model": name})
        finally:
            await self._reload()

    async def _use(self, name: str) -> None:
        await self._act("default", name)
        self.tell(
            f"{name} is now the default." + (" F2 returns to the chat." if self._table.has_focus else "")
        )
        # The others are loaded for each job.
        if name in self._models and self._models[name].tasks & {"chat", "embedding", "rerank"}:
            await self._act("load", name)

    async def _pull(self, name: str, judged: Weights | None = None) -> None:
        """A model from the hub is `judged` by its size there, which the list does not know."""
        model = judged or self._models[name]
        question = Choice("It may not run here", model.fit_reason, pull="Download anyway")
        if model.fit != "too large" or await self.app.push_screen_wait(question) is not None:
            await self.client.call("POST", "/admin/models/pull", {"model": name})
            self._downloads[name] = Download(name, running=True)
            self._draw()

    @on(Table.RowSelected)
    def _chosen(self) -> None:
        if (name := self._table.selected) in self._models:
            self.attempt(self.get_and_use(name or ""))

    async def get_and_use(self, name: str) -> None:
        """The present default answers until it is here."""
        await self._reload()
        if name not in self._models:
            self.tell(f"The server no longer lists {name}.", error=True)
        elif self._models[name].state == "available":
            self._use_when_ready = name
            await self._pull(name)
        else:
            await self._use(name)

    def action_pull(self) -> None:
        self.attempt(self._pull(self._table.selected or ""))

    def action_stop(self) -> None:
        self.attempt(self._act("stop", self._table.selected))

    def action_default(self) -> None:
        self.attempt(self._act("default", self._table.selected))

    def action_load(self) -> None:
        self.tell(f"Loading {self._table.selected} …")
        self.attempt(self._act("load", self._table.selected))

    def action_unload(self) -> None:
        self.attempt(self._act("unload", self._table.selected))

    @attempted
    async def action_find(self) -> None:
        if chosen := await self.app.push_screen_wait(HubSearch(self.client)):
            (name,) = await self.client.post("/admin/models", list[str], {"source": chosen.source})
            await self._reload()
            self._table.select(name)
            if name in self._models and self._models[name].state == "available":
                await self._pull(name, chosen)

    @attempted
    async def action_add(self) -> None:
        label = "A GGUF file or folder on the server, or OWNER/REPO/FILE.gguf"
        form = Form("Add a model", "Add", {label: Input(id="source", compact=True)})
        if values := await self.app.push_screen_wait(form):
            added = await self.client.post("/admin/models", list[str], values)
            self.tell(f"Added {', '.join(added) or 'the folder, which holds no new models'}.")
            await self._reload()

    @attempted
    async def action_remove(self) -> None:
        name, only = self._table.selected, "Only files that Appliance downloaded are deleted."
        if await self.app.push_screen_wait(Choice(f"Remove {name}?", only, remove="Remove")):
            try:
                deleted = await self.client.post("/admin/models/remove", list[str], {"model": name})
            finally:
                await self._reload()
            self.tell(f"Removed {name}, and deleted {len(deleted)} of its files.")
