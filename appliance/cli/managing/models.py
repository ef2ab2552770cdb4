"""appliance models"""

import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import App, Parameter

from appliance.cli.options import Flag, HomeOption, JsonFlag
from appliance.cli.printing import print_json, print_table
from appliance.errors import ApplianceError
from appliance.models.catalogue import Catalogue
from appliance.models.entry import ModelEntry
from appliance.store.database import Database
from appliance.store.home import Home
from appliance.store.reserve import Reserve
from appliance.store.settings import load_settings

if TYPE_CHECKING:
    from appliance.models.library import Library

app = App(name="models", help="List, add, download and remove models. A running server follows at once.")
ModelId = Annotated[str, Parameter(help="Its id.")]


@contextmanager
def _library(chosen: Path | None) -> Iterator[tuple["Library", Home]]:
    from appliance.models.library import Library

    home = Home.open(chosen)
    with closing(Database(home.database)) as database:
        yield Library(home, database), home


@app.command(name="list")
def list_models(*, json: JsonFlag = False, home: HomeOption = None) -> None:
    """Show installed and available models, and whether each fits this machine."""
    from appliance.engine.hardware.machine import Machine

    folder = Home.open(home)
    catalogue, machine = Catalogue(folder), Machine(folder, load_settings(folder))
    states = {True: "installed", False: "available"}
    rows = [
        {
            "id": entry.id,
            "state": "default" if entry.id == catalogue.default_id else states[entry.installed],
            "size": entry.size if json else f"{entry.size / 1e9:.1f} GB",
            "fit": machine.verdict(entry).word,
            "source": entry.source,
        }
        for entry in catalogue.entries()
    ]
    if json:
        print_json(rows)
    else:
        print_table([name.capitalize() for name in rows[0]], [list(row.values()) for row in rows])
    _warn(entry for entry in catalogue.entries() if entry.installed)


def _warn(entries: Iterable[ModelEntry]) -> None:
    for entry in entries:
        if warning := entry.warning:
            print(f"Warning about {entry.id}: {warning}", file=sys.stderr)


@app.command
def add(source: str, /, *, id: str | None = None, home: HomeOption = None) -> None:
    """List a model in models.toml. A file is used where it is.

    Parameters
    ----------
    source
        A GGUF file, a folder of them, or on the hub OWNER/REPO/FILE.gguf or OWNER/REPO:QUANTIZATION.
    id
        The name to serve it under, instead of the file's.
    """

    with _library(home) as (library, folder):
        added = library.add(source, id)
    print("\n".join(added) or "The folder is listed, but holds no new models.")
    _warn(entry for entry in Catalogue(folder).entries() if entry.id in added)


@app.command
def pull(model: str, /, *, default: Flag = False, home: HomeOption = None) -> None:
    """Download a model from the Hugging Face hub. An interrupted download resumes, and damage is repaired.

    Parameters
    ----------
    model
        An id from the list, OWNER/REPO/FILE.gguf, OWNER/REPO:QUANTIZATION or the name of a Piper voice.
    default
        Make it the default model. One that does not chat becomes the default for its own task.
    """
    from appliance.models.library import PIPER_VOICE
    from appliance.models.names.pasted import bare_name

    with _library(home) as (library, folder):
        name = bare_name(model)
        if ({*name} & {*"/\\"} or PIPER_VOICE.fullmatch(name)) and not Catalogue(folder).has_name(name):
            model = next(iter(library.add(model)), model)
        entry = Catalogue(folder).find(model)
        if entry.config.backend != "llama":  # a back end that is missing is known before the download
            _warn([entry])
        _pull_with_progress(library, entry)
        Reserve(folder.root).fill()  # so that it can be removed if the disk fills up
        entry = Catalogue(folder).find(entry.id)  # the download may have displaced a file that was found
        entry.require_usable()
        if default:
            library.make_default(entry)
    print(f"{entry.id} is installed" + (f", and is {_the_default(entry)}." if default else "."))
    if entry.config.backend == "llama":
        _warn([entry])


def _the_default(entry: ModelEntry) -> str:
    return "the default" if "chat" in entry.tasks else f"the default for {', '.join(entry.tasks)}"


def _pull_with_progress(library: "Library", entry: ModelEntry) -> None:

    from rich import progress as bars
    from rich.console import Console

    from appliance.models.hub import Progress

    progress, console = Progress(), Console(stderr=True)
    columns = bars.BarColumn(), bars.DownloadColumn(), bars.TransferSpeedColumn(), bars.TimeRemainingColumn()
    with (
        ThreadPoolExecutor(1) as thread,
        bars.Progress(
            *columns, "{task.description}", console=console, disable=not console.is_terminal
        ) as bar,
    ):
        task, pulling = bar.add_task("", total=None), thread.submit(library.pull, entry, progress)
        try:
            while not pulling.done():
                wait([pulling], 0.2)
                note = "waiting, as the hub asks" if progress.waiting else ""
                bar.update(task, completed=progress.done, total=progress.total or None, description=note)
        finally:
            progress.cancelled.set()
        pulling.result()


@app.command(name="default")
def make_default(model: ModelId, /, *, home: HomeOption = None) -> None:
    """Make an installed model the default."""

    with _library(home) as (library, folder):
        library.make_default(entry := Catalogue(folder).installed(model))
    print(f"{entry.id} is {_the_default(entry)}.")


def _unload(home: Home, model: str) -> None:
    """Windows deletes no file that a server has loaded."""
    from appliance.cli.connection import connect, find_server

    with suppress(ApplianceError), find_server(home) as server, connect(server) as client:
        client.post("/admin/models/unload", json={"model": model})


@app.command
def remove(model: ModelId, /, *, home: HomeOption = None) -> None:
    """Forget a model. Its files are deleted only if Appliance downloaded them."""
    with _library(home) as (library, folder):
        _unload(folder, model)
        deleted = library.remove(model)
    print(
        "\n".join(f"Deleted {path}" for path in deleted) or f"{model} is no longer listed. Its file was kept."
    )
