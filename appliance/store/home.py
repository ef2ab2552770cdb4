"""The one folder that holds everything an appliance stores."""

import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

import platformdirs

from appliance.errors import ApplianceError
from appliance.system.files import close_to_others, make_private, make_private_folder, retry_if_locked

_OURS = (
    "appliance.db*",
    "owner.key",
    "server.*",
    "settings.toml",
    "models.toml",
    "tools.toml",
    "assets",
    "cache",
    "logs",
    "tls",
)


class _Place:
    def __init__(self, *parts: str) -> None:
        self._parts = parts

    def __get__(self, home: "Home", _owner: type) -> Path:
        return home.root.joinpath(*self._parts)


@dataclass(frozen=True)
class Home:
    root: Path

    database = _Place("appliance.db")
    owner_key = _Place("owner.key")
    worker_key = _Place("worker.key")
    tls_key = _Place("tls", "private.key")
    paired_workers = _Place("workers.json")
    settings = _Place("settings.toml")
    catalogue = _Place("models.toml")
    tools = _Place("tools.toml")
    server_address = _Place("server.url")
    proof = _Place("server.proof")
    server_lock = _Place("server.lock")
    runs_lock = _Place("runs.lock")
    shared_address = _Place("server.shared")
    changed_settings = _Place("server.changes")
    gpu_checks = _Place("cache", "gpus.json")
    crashed_loads = _Place("cache", "loading")
    prompt_cache = _Place("cache", "prompts")
    speeds = _Place("cache", "speeds.json")
    tuning = _Place("tuning.json")

    @classmethod
    def open(cls, chosen: Path | None = None) -> "Home":
        """The chosen folder, else APPLIANCE_HOME, else the platform's place for application data."""
        default = platformdirs.user_data_dir("appliance", appauthor=False)
        root = Path(chosen or os.environ.get("APPLIANCE_HOME") or default).expanduser().resolve()
        try:
            make_private_folder(root)
            for pattern in _OURS:  # the folder may hold others' files too
                for path in root.glob(pattern):
                    close_to_others(path)
        except OSError as error:
            raise ApplianceError(f"Cannot use {root} as the home folder: {error.strerror}.") from error
        return cls(root)

    def folder(self, name: str) -> Path:
        path = self.root / name
        path.mkdir(parents=True, exist_ok=True)
        return path

    @property
    def game_mode(self) -> Path:
        return self.folder("cache") / "game-mode"

    @property
    def rewritten(self) -> Path:
        """It is there if the database has been rewritten since the last deletion."""
        return self.folder("cache") / "rewritten"

    @property
    def log(self) -> Path:
        return self.folder("logs") / "server.log"


def write_private(path: Path, text: str) -> None:
    """Replace a file in one step, with content that only this user can read. A link to it stays one."""
    path = path.resolve()
    handle, name = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    draft = Path(name)
    try:
        with os.fdopen(handle, "wb") as file:
            make_private(draft)
            file.write(text.encode())
            file.flush()
            os.fsync(file.fileno())
        retry_if_locked(draft.replace, path)
    except PermissionError as error:
        raise ApplianceError(
            f"Cannot write {path}: {error.strerror}. Is it open in another program?"
        ) from error
    finally:
        retry_if_locked(draft.unlink, missing_ok=True)
