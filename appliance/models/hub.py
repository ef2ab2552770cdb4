"""Downloads from the Hugging Face hub: resumable, verified, and all or nothing."""

import contextlib
import hashlib
import logging
import os
import shutil
import threading
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

import filelock
import httpx2
import huggingface_hub
from huggingface_hub.errors import (
    GatedRepoError,
    HfHubHTTPError,
    OfflineModeIsEnabled,
    RepositoryNotFoundError,
)
from socksio import SOCKSError

from appliance.errors import ApplianceError, InvalidRequest, Unavailable
from appliance.system.files import retry_if_locked
from appliance.system.network.proxies import respell_socks
from appliance.system.network.retry_after import seconds_asked

log = logging.getLogger(__name__)

FRUITLESS_TRIES = 5
FIRST_PAUSE_SECONDS = 0.5
# The hub counts requests in windows of five minutes. Only a download sits one out.
MAX_WAIT_SECONDS, BRIEF_WAIT_SECONDS = 600, 10
UNREACHABLE = (HfHubHTTPError, httpx2.HTTPError, SOCKSError, OfflineModeIsEnabled, ValueError)
_SPARE_BYTES = 200 << 20


@dataclass(frozen=True)
class RemoteFile:
    repo: str
    name: str
    size: int
    digest: str  # SHA-256 or, for a small file that git itself holds, git's own hash
    url: str

    @property
    def place(self) -> str:
        return f"{self.repo}/{self.name}"

    def hasher(self) -> Any:
        return hashlib.sha256() if len(self.digest) == 64 else hashlib.sha1(b"blob %d\0" % self.size)


@dataclass
class Progress:
    """Written by the downloading thread, read by any."""

    done: int = 0
    total: int = 0
    waiting: bool = False  # as the hub has asked
    cancelled: threading.Event = field(default_factory=threading.Event)

    def check(self) -> None:
        if self.cancelled.is_set():
            raise ApplianceError("The download was stopped. Pull again to resume it.")


def api() -> huggingface_hub.HfApi:
    respell_socks()
    return huggingface_hub.HfApi(os.environ.get("HF_ENDPOINT"))


def first_line(error: Exception) -> str:
    return next(iter(str(error).strip().splitlines()), type(error).__name__)


def _wait_if_asked(error: Exception, progress: Progress | None) -> bool:
    """Whether the hub said when to try again, and it is now that time."""
    response = getattr(error, "response", None)
    if response is None or response.status_code not in (429, 503):
        return False
    if (seconds := seconds_asked(response.headers)) is None:
        return False
    if seconds > (MAX_WAIT_SECONDS if progress else BRIEF_WAIT_SECONDS):
        advice = "Try again then. A token in HF_TOKEN raises its limits."
        raise Unavailable(
            f"The hub asks for a pause of {seconds} s. {advice}", retry_after=seconds
        ) from error
    log.info("The hub asks for a pause of %d s", seconds)
    progress = progress or Progress()
    progress.waiting = True
    progress.cancelled.wait(seconds)
    progress.waiting = False
    progress.check()
    return True


def _describe(
    repo: str, progress: Progress | None, tries: int = FRUITLESS_TRIES
) -> huggingface_hub.ModelInfo:
    try:
        return api().model_info(repo, files_metadata=True, timeout=30)
    except (GatedRepoError, RepositoryNotFoundError) as error:
        raise InvalidRequest(f"The hub has no repository {repo}, or it needs a token in HF_TOKEN.") from error
    except UNREACHABLE as error:
        if tries == 1 or not _wait_if_asked(error, progress):
            raise ApplianceError(f"Cannot reach the hub: {first_line(error)}") from error
    return _describe(repo, progress, tries - 1)


def spelled_as_in(names: Collection[str], name: str) -> str | None:
    """Publishers change the letter case of a file's name, and people type it from memory."""
    return name if name in names else next((each for each in names if each.lower() == name.lower()), None)


def list_files(repo: str, progress: Progress | None = None) -> dict[str, RemoteFile]:
    """The repository's files, pinned to its current commit. `progress` is that of the download to follow."""
    info, endpoint = _describe(repo, progress), os.environ.get("HF_ENDPOINT")
    return {
        file.rfilename: RemoteFile(
            repo,
            file.rfilename,
            file.lfs.size if file.lfs else file.size or 0,
            file.lfs.sha256 if file.lfs else file.blob_id or "",
            huggingface_hub.hf_hub_url(repo, file.rfilename, revision=info.sha, endpoint=endpoint),
        )
        for file in info.siblings or ()
        if (file.lfs or file.blob_id) and _stays_inside(file.rfilename)
    }


def _stays_inside(name: str) -> bool:
    return not (name.startswith("/") or ".." in PurePosixPath(name).parts or set(name) & set("\\:"))


def is_copy(path: Path, file: RemoteFile, progress: Progress) -> bool:
    """Whether the file on disk has that content."""
    try:
        if path.stat().st_size != file.size:
            return False
        digest, progress.done, progress.total = file.hasher(), 0, file.size
        with path.open("rb") as content:
            while data := content.read(1 << 22):
                progress.check()
                digest.update(data)
                progress.done += len(data)
    except FileNotFoundError:
        return False
    except OSError as error:
        raise ApplianceError(f"Cannot read {path}: {error.strerror}.") from error
    return bool(digest.hexdigest() == file.digest)


def partial_files(target: Path) -> list[Path]:
    if not target.parent.is_dir():
        return []
    return [
        p for p in target.parent.iterdir() if p.name.startswith(f"{target.name}.") and p.suffix == ".part"
    ]


def download(files: list[RemoteFile], folder: Path, progress: Progress) -> None:
    """Into a folder for each repository. No file gets its name until all are verified, and the first last."""
    # The hash in the name keeps a file that has changed upstream from being resumed into a mixture.
    drafts = {file: folder / f"{file.place}.{file.digest[:12]}.part" for file in files}
    try:
        with contextlib.ExitStack() as locks:
            for repo in sorted({file.repo for file in files}):
                (folder / repo).mkdir(parents=True, exist_ok=True)
                locks.enter_context(filelock.FileLock(folder / repo / ".lock", blocking=False))
            for file, draft in drafts.items():
                draft.parent.mkdir(parents=True, exist_ok=True)
                for stale in set(partial_files(folder / file.place)) - {draft}:
                    retry_if_locked(stale.unlink)
            progress.done, progress.total = 0, sum(file.size for file in files)
            _require_space(
                folder, progress.total - sum(d.stat().st_size for d in drafts.values() if d.exists())
            )
            with httpx2.Client(headers=_credentials(), follow_redirects=True, timeout=30) as client:
                for file, draft in drafts.items():
                    _Transfer(client, file, draft, progress).run()
            for file, draft in reversed(drafts.items()):
                retry_if_locked(draft.replace, folder / file.place)
    except filelock.Timeout:
        raise InvalidRequest(f"Another download from {repo} is running.") from None
    except OSError as error:
        raise ApplianceError(f"Cannot write to {folder}: {error.strerror}. Pull again to resume.") from error


def _credentials() -> dict[str, str]:
    """httpx drops these when it is redirected to another host."""
    token = huggingface_hub.get_token()
    return {"authorization": f"Bearer {token}"} if token else {}


def _require_space(folder: Path, needed: int) -> None:
    if (free := shutil.disk_usage(folder).free) < needed + _SPARE_BYTES:
        raise InvalidRequest(
            f"The download needs {needed / 1e9:.1f} GB, but {folder} has {free / 1e9:.1f} GB free."
        )


class _Transfer:
    """One file. The library's own downloader cannot be stopped, and does not check the hash."""

    def __init__(self, client: httpx2.Client, file: RemoteFile, draft: Path, progress: Progress) -> None:
        self._client, self._file, self._draft, self._progress = client, file, draft, progress
        self._hash = file.hasher()
        self._size = 0

    def _count(self, data: bytes) -> None:
        self._hash.update(data)
        self._size += len(data)
        self._progress.done += len(data)

    def run(self) -> None:
        self._draft.touch()
        with self._draft.open("rb") as earlier:
            while data := earlier.read(1 << 22):
                self._progress.check()
                self._count(data)
        fruitless = 0
        while self._size < self._file.size:
            before, cause = self._size, "it ended early"
            try:
                self._receive()
            except (httpx2.HTTPError, SOCKSError) as error:
                cause = first_line(error)
                if fruitless + 1 < FRUITLESS_TRIES:
                    _wait_if_asked(error, self._progress)
            fruitless = 0 if self._size > before else fruitless + 1
            if fruitless == FRUITLESS_TRIES:
                advice = "Pull again to resume."
                if self._file.size > huggingface_hub.constants.MAX_HTTP_DOWNLOAD_SIZE:
                    advice = "The hub may serve so large a file only to its own client: use `hf download`."
                raise ApplianceError(f"Downloading {self._file.name} keeps failing: {cause}. {advice}")
            self._progress.cancelled.wait(FIRST_PAUSE_SECONDS * (2**fruitless - 1))
            self._progress.check()
        if self._hash.hexdigest() != self._file.digest:
            retry_if_locked(self._draft.unlink)
            raise ApplianceError(f"{self._file.name} arrived damaged, and was discarded. Pull again.")

    def _receive(self) -> None:
        headers = {"accept-encoding": "identity"} | ({"range": f"bytes={self._size}-"} if self._size else {})
        with (
            self._client.stream("GET", self._file.url, headers=headers) as response,
            self._draft.open("ab") as output,
        ):
            if response.status_code in (401, 403):
                raise InvalidRequest(
                    f"{self._file.name} needs its licence accepted, and a token in HF_TOKEN."
                )
            response.raise_for_status()
            skip = 0 if response.status_code == 206 else self._size  # a mirror may ignore the range
            for data in response.iter_bytes():
                self._progress.check()
                data, skip = data[skip:], max(skip - len(data), 0)
                output.write(data)
                self._count(data)
                if self._size > self._file.size:
                    break
            output.flush()
            os.fsync(output.fileno())
