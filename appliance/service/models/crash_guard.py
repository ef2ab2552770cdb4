"""Keeps a model that takes the process down as it loads from doing so again and again."""

import contextlib
import hashlib
from collections.abc import Iterator
from pathlib import Path

from appliance.errors import ApplianceError
from appliance.models.entry import ModelEntry
from appliance.system.files import retry_if_locked

MAX_CRASHES = 2


@contextlib.contextmanager
def guarding(folder: Path, entry: ModelEntry) -> Iterator[None]:
    """The count goes up before the load and is removed after it, so only a crash leaves it standing."""
    identity = f"{entry.fingerprint} {entry.config!r}" if entry.installed else entry.id
    marker = folder / hashlib.sha256(identity.encode(errors="replace")).hexdigest()[:16]
    crashes = marker.stat().st_size if marker.exists() else 0
    if crashes >= MAX_CRASHES:
        raise ApplianceError(
            f"Loading {entry.id} crashed the engine {crashes} times; logs/crashes.log may say why. It is not "
            "tried again until its file or settings change, or the server is restarted."
        )
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        marker.write_bytes(b"x" * (crashes + 1))
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            retry_if_locked(marker.unlink)
