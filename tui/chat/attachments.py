"""Files on this machine that go with a message. A saved chat keeps their paths, not their content."""

import base64
import hashlib
import mimetypes
from pathlib import Path

from msgspec import Struct

from tui.client import Json
from tui.widgets.paths import paths_in

MAX_BYTES = 200 << 20


class Attached(Struct, frozen=True):
    path: str
    # Saved chats come from the server. One that names a file which it was never sent gets nothing.
    sha256: str

    @classmethod
    def of(cls, path: Path) -> "Attached":
        """Raises OSError."""
        return cls(str(path), hashlib.sha256(_read(path)).hexdigest())

    @property
    def name(self) -> str:
        return Path(self.path).name

    def part(self) -> Json:
        try:
            data = _read(Path(self.path))
        except (OSError, ValueError):
            data = b""
        if hashlib.sha256(data).hexdigest() != self.sha256:
            return {
                "type": "text",
                "text": f"[The file {self.name} was here, but has since changed or gone.]",
            }
        media_type = mimetypes.guess_type(self.name)[0] or "application/octet-stream"
        uri = f"data:{media_type};base64,{base64.b64encode(data).decode()}"
        # The server tells a picture, a sound and a document by their content.
        return {"type": "file", "file": {"filename": self.name, "file_data": uri}}


def attach(typed: str) -> list[Attached]:
    """Raises OSError."""
    return [Attached.of(path) for path in paths_in(typed)]


def _read(path: Path) -> bytes:
    if not path.is_file():
        raise OSError(0, "it is not a file")
    if path.stat().st_size > MAX_BYTES:
        raise OSError(0, f"it is over {MAX_BYTES >> 20} MB")
    return path.read_bytes()
