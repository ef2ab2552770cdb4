"""Changes which models there are: the one code behind the commands and the admin routes."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import filelock
import tomlkit

from appliance.errors import ApplianceError, InvalidRequest
from appliance.models import hub
from appliance.models.catalogue import Catalogue
from appliance.models.config import HubFile
from appliance.models.discovery import id_for_file, shard_names
from appliance.models.entry import ModelEntry
from appliance.models.gguf_header import is_whole, read_header
from appliance.models.names.pasted import (
    USUAL_QUANTIZATION,
    bare_name,
    has_quantization,
    hub_name,
    local_path,
)
from appliance.models.obstacles import is_head, other_purpose
from appliance.store.database import Database
from appliance.store.home import Home, write_private
from appliance.store.toml_file import TomlFile
from appliance.system.awake import staying_awake
from appliance.system.files import retry_if_locked

_SIDE_FILE = re.compile(r"mmproj|imatrix[^-/]*$|(^|/)(mtp|dflash|dspark|eagle3)-[^/]*$", re.IGNORECASE)
_PRECISION = re.compile(r"(?<![a-z0-9])(b?fp?\d\d|i?q\d\w*)")
_BEST_PROJECTORS = r"(?<!b)fp?16", "bf16", "q8_0", "f32"
_PIPER_REPO = "rhasspy/piper-voices"
PIPER_VOICE = re.compile(r"(([a-z]{2,3})_[A-Z]{2})-(\w+)-(x_low|low|medium|high)")


class Library:
    def __init__(self, home: Home, database: Database) -> None:
        self._home = home
        self._database = database

    @contextmanager
    def _editing(self, then: Callable[[], None] = lambda: None) -> Iterator[Any]:
        """The owner's models.toml, with its comments. An edit is undone if it breaks it, or `then` fails."""
        path = self._home.catalogue
        with filelock.FileLock(self._home.folder("cache") / "models.lock"), ExitStack() as undo:
            file = TomlFile(path)
            document = tomlkit.parse(file.text)
            yield document
            if document.unwrap() != file.data:
                write_private(path, tomlkit.dumps(document))
                undo.callback(write_private, path, file.text)
                Catalogue(self._home)
            then()
            undo.pop_all()

    def _list(self, model_id: str, **keys: Any) -> None:
        if Catalogue(self._home).has_name(model_id):
            raise InvalidRequest(f"There is already a model {model_id}. Choose another id.", param="id")
        if not re.fullmatch(r"\w[\w.:+/-]{0,127}", model_id):
            raise InvalidRequest(
                f"An id holds letters, digits and . : + / _ - but {model_id!r} does not.", param="id"
            )
        with self._editing() as document:
            document.setdefault("models", tomlkit.table(is_super_table=True))[model_id] = keys

    def add(self, source: str, model_id: str | None = None) -> list[str]:
        """List a GGUF file, a folder of them, a file on the hub or a Piper voice. Returns the new ids."""
        path = local_path(source)
        if path and path.is_dir():
            before = {entry.id for entry in Catalogue(self._home).entries()}
            with self._editing() as document:
                if str(path) not in (folders := document.setdefault("folders", [])):
                    folders.append(str(path))
            return [entry.id for entry in Catalogue(self._home).entries() if entry.id not in before]
        if path:
            path = path.with_name(shard_names(path.name)[0])
            read_header(path)
            if purpose := other_purpose(path):
                raise InvalidRequest(f"{path.name} is no language model, but {purpose} in models.toml.")
            self._list(model_id := model_id or id_for_file(path.name), path=str(path))
            return [model_id]
        if voice := PIPER_VOICE.fullmatch(bare_name(source)):
            file = "{1}/{0}/{2}/{3}/{name}.onnx".format(*voice.groups(), name=voice[0])
            if file not in hub.list_files(_PIPER_REPO):
                raise InvalidRequest(f"{_PIPER_REPO} has no voice {voice[0]}. Its voices.json lists them.")
            model_id, parts = model_id or voice[0], {"config": f"{file}.json"}
            self._list(model_id, backend="piper", repo=_PIPER_REPO, file=file, parts=parts)
            return [model_id]
        if not (named := hub_name(source)):
            raise InvalidRequest(
                f"{bare_name(source):.200} is not a file or a folder on the server, "
                "or a model on the hub such as OWNER/REPO/FILE.gguf."
            )
        named.require_main()
        return [self._add_from_hub(named.repo, named.file, named.quantization, model_id)]

    def _add_from_hub(
        self, repo: str, file: str | None, quantization: str | None, model_id: str | None
    ) -> str:
        names: list[str] = []
        with suppress(*([ApplianceError] if file else [])):  # a named file can be listed without a network
            names = [name for name in hub.list_files(repo) if name.endswith(".gguf")]
        file = shard_names(file)[0] if file else _choose(repo, names, quantization)
        file = hub.spelled_as_in(names, file) or file
        projector = _projector_for(file, names)
        for entry in Catalogue(self._home).entries():
            config = entry.config
            is_same = f"{config.repo}/{config.file}".lower() == f"{repo}/{file}".lower()
            if is_same and model_id in (None, entry.id):
                if projector and not config.projector and config.backend == "llama":
                    with self._editing() as document:
                        if entry.id in document.get("models", {}):
                            document["models"][entry.id]["projector"] = projector
                return entry.id
        model_id = model_id or self._free_id(repo, file)
        self._list(model_id, repo=repo, file=file, **({"projector": projector} if projector else {}))
        return model_id

    def _free_id(self, repo: str, file: str) -> str:
        """Many publish a file of the same name."""
        short = id_for_file(Path(file).name)
        return f"{repo.partition('/')[0].lower()}/{short}" if Catalogue(self._home).has_name(short) else short

    @staying_awake()
    def pull(self, entry: ModelEntry, progress: hub.Progress) -> None:
        """Blocks until the model's files are those that the hub has. What is on disk already is checked."""
        folder, wanted = self._home.root / "models", _hub_files(entry)
        if not wanted and entry.installed:
            return
        if not wanted or (entry.config.path and not entry.path.is_file()):
            raise InvalidRequest(f"{entry.id} has no repo to download it from.")
        try:
            remote = {repo: hub.list_files(repo, progress) for repo in dict.fromkeys(w.repo for w in wanted)}
        except ApplianceError as error:
            if entry.installed and type(error) is ApplianceError:
                raise ApplianceError(f"{entry.id} is on disk, but was not checked. {error}") from error
            raise
        files = [_remote_file(each, remote[each.repo]) for each in wanted]
        if entry.found:
            files = _not_adopted(entry, files, remote, progress)
        files = [file for file in files if not hub.is_copy(folder / file.place, file, progress)]
        for file in files:
            if (path := folder / file.place).exists() and not (self._is_ours(path) or _is_broken(path)):
                raise InvalidRequest(
                    f"{path} is not the file that {file.repo} has, and Appliance did not put it there. "
                    "Move it away, and pull again."
                )
        if files:
            # First too, so that a crash cannot leave a file that we would never dare to delete.
            self._record([file for file in files if not (folder / file.place).exists()])
            hub.download(files, folder, progress)
            self._record(files)

    def _record(self, files: list[hub.RemoteFile]) -> None:
        for file in files:
            self._database.execute("REPLACE INTO downloads VALUES (?, ?)", file.place, file.size)

    def _recorded_size(self, path: Path) -> int | None:
        place = path.relative_to(self._home.root / "models").as_posix()
        rows = self._database.execute("SELECT size FROM downloads WHERE path = ?", place)
        return rows[0][0] if rows else None

    def _is_ours(self, path: Path) -> bool:
        """A download, whole or damaged, and not a file that the owner has since put in its place."""
        if (recorded := self._recorded_size(path)) is None or not path.is_file():
            return False
        size = path.stat().st_size
        return size == recorded or (_is_broken(path) if _is_gguf(path) else size < recorded)

    def _downloads_of(self, entry: ModelEntry) -> set[Path]:
        folder = self._home.root / "models"
        return {path for each in _hub_files(entry) if folder in (path := folder / each.place).parents}

    def remove(self, name: str) -> list[Path]:
        """Forget a model that the owner listed, and delete only what we downloaded. Returns those files."""
        catalogue = Catalogue(self._home)
        entry = catalogue.find(name)
        rest = [other for other in catalogue.entries() if other.id != entry.id]
        others = [other for other in rest if other.installed]
        if user := next((each for each in rest if each.draft and each.draft.id == entry.id), None):
            raise InvalidRequest(
                f"{entry.id} is the draft of {user.id}. Take that `draft` out of models.toml first."
            )
        used = {p for other in others for p in (*self._downloads_of(other), *other.files, other.projector)}
        places = [p for p in sorted(self._downloads_of(entry)) if p not in used]
        places = [path for path in places if self._recorded_size(path) is not None]
        doomed = [
            file for path in places for file in (*hub.partial_files(path), *filter(self._is_ours, [path]))
        ]

        with self._database.reserve.borrowed():
            with self._editing(then=lambda: _delete_all(doomed)) as document:
                table = document.get("models", {}).get(entry.id, {})
                if table.keys() & {"path", "file", "url"}:
                    del document["models"][entry.id]
                elif not doomed:
                    why = "it is not downloaded"
                    if entry.installed:
                        why = f"we did not download {entry.config.url or entry.files[0]}"
                    raise InvalidRequest(f"There is nothing of {entry.id} to remove: {why}.")
                for key in ("default", "game_mode_model"):
                    if key in document and catalogue.find(document[key]).id == entry.id:
                        del document[key]
                for task, chosen in list(document.get("default_for", {}).items()):
                    if catalogue.find(chosen).id == entry.id:
                        del document["default_for"][task]
            for path in places:
                place = path.relative_to(self._home.root / "models").as_posix()
                self._database.execute("DELETE FROM downloads WHERE path = ?", place)
        return doomed

    def make_default(self, entry: ModelEntry) -> None:
        """For each of its tasks. No server starts on a default chat model that cannot chat."""
        if "chat" in entry.tasks:
            try:
                problem = "It is a prediction head, for another's `draft`." * is_head(entry.header())
            except ApplianceError as error:
                problem = str(error)
            if problem:
                raise InvalidRequest(f"{entry.id} cannot chat, so it was not made the default. {problem}")
        known = Catalogue(self._home).knows(entry.id)
        with self._editing() as document:
            for task in entry.tasks:
                table = document if task == "chat" else document.setdefault("default_for", tomlkit.table())
                table["default" if task == "chat" else task] = entry.id
            config = entry.config
            if not known or not (config.path or config.file or config.starter or config.url):
                # Pin a file that was only found, so that the server still starts if it disappears.
                models = document.setdefault("models", tomlkit.table(is_super_table=True))
                models.setdefault(entry.id, {})["path"] = str(entry.path)


def _is_gguf(path: Path) -> bool:
    return path.suffix.lower() == ".gguf"


def _is_broken(path: Path) -> bool:
    return _is_gguf(path) and not is_whole(path)


def _delete_all(files: list[Path]) -> None:
    """Or none. Windows will not rename a file that it would not delete, and renaming can be undone."""
    aside = {file: file.with_name(f"{file.name}.removed.part") for file in files}
    try:
        with ExitStack() as undo:
            for file in files:
                retry_if_locked(file.replace, aside[file])
                undo.callback(retry_if_locked, aside[file].replace, file)
            undo.pop_all()
        for file in files:
            retry_if_locked(aside[file].unlink)
    except OSError as error:
        raise InvalidRequest(
            f"Cannot delete {file}: {error.strerror}. Is it open in another program?"
        ) from error


def _not_adopted(
    entry: ModelEntry,
    files: list[hub.RemoteFile],
    remote: dict[str, dict[str, hub.RemoteFile]],
    progress: hub.Progress,
) -> list[hub.RemoteFile]:
    """Another program's file was found by its name. It stands in only if it has the content too."""
    weights, rest = files[: len(entry.files)], files[len(entry.files) :]
    if not all(hub.is_copy(path, file, progress) for path, file in zip(entry.files, weights, strict=False)):
        return files
    beside = entry.projector if entry.projector and entry.projector.parent == entry.path.parent else None
    offered = remote[weights[0].repo].values()  # in any precision
    return [] if beside and any(hub.is_copy(beside, file, progress) for file in offered) else rest


def _remote_file(wanted: HubFile, offered: dict[str, hub.RemoteFile]) -> hub.RemoteFile:
    """It is stored under the name that models.toml has for it."""
    if not (name := hub.spelled_as_in(offered, wanted.file)):
        raise InvalidRequest(f"{wanted.repo} has no file {wanted.file}.")
    return replace(offered[name], name=wanted.file)


def _hub_files(entry: ModelEntry) -> list[HubFile]:
    """What the hub has of it, the model's own file first."""
    config = entry.config
    files = [part for part in config.parts.values() if isinstance(part, HubFile)]
    if config.path or not (config.repo and config.file):
        return files
    parts = [part for part in (*config.parts.values(), config.projector) if isinstance(part, str)]
    return [HubFile(repo=config.repo, file=name) for name in (*shard_names(config.file), *parts)] + files


def _projector_for(model: str, names: list[str]) -> str | None:
    """Where a repository holds several models, each projector is named after its own or lies beside it."""

    def words(name: str) -> set[str]:
        return {*re.split(r"[-./]", _PRECISION.sub("", name.lower()))} - {"", "mmproj", "model", "gguf"}

    def rank(name: str) -> tuple[int, int, int]:
        precision = next((at for at, kind in enumerate(_BEST_PROJECTORS) if re.search(kind, name, re.I)), 9)
        return len(words(name) - words(model)), -len(words(name) & words(model)), precision

    return min((name for name in names if "mmproj" in name.lower()), key=rank, default=None)


def is_model_file(name: str) -> bool:
    """Of a model in several parts, only the first is."""
    return name.endswith(".gguf") and shard_names(name)[0] == name and not _SIDE_FILE.search(name)


def _choose(repo: str, names: list[str], quantization: str | None) -> str:
    names = [*filter(is_model_file, names)]
    wanted = quantization or USUAL_QUANTIZATION
    matches = [name for name in names if has_quantization(id_for_file(Path(name).name), wanted)]
    if matches or (len(names) == 1 and not quantization):
        return min(matches or names, key=len)
    raise InvalidRequest(
        f"Name one of the files of {repo}: {', '.join(names[:40]) or 'it has no GGUF files'}."
    )
