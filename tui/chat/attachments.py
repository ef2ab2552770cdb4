"""Files on this machine that go with a message. A saved chat keeps their paths, not their content."""

import base64
import hashlib
import mimetypes
from pathlib import Path

from msgspec import Struct

from tui.client import Json

MOST_BYTES = 200 << 20
# Windows takes types from its registry, which lacks some of these, and calls TypeScript a video.
_KINDS = {
    **dict.fromkeys([".jpg", ".jpeg", ".png", ".webp", ".gif", ".bmp"], "image"),
    **dict.fromkeys([".wav", ".mp3", ".m4a", ".flac", ".ogg", ".opus", ".aac", ".wma"], "audio"),
    **dict.fromkeys([".mp4", ".mov", ".mkv", ".webm", ".avi", ".m4v", ".mpg", ".wmv"], "video"),
}


class Attached(Struct, frozen=True):
    path: str
    # Saved chats come from the server. One that names a file which it was never sent gets nothing.
    sha256: str

    @classmethod
    def of(cls, typed: str) -> "Attached":
        """Raises OSError. A file dropped on a terminal arrives in quotes."""
        path = Path(typed.strip().strip("\"'")).expanduser().absolute()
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
        if kind := _KINDS.get(Path(self.path).suffix.lower()):
            return {"type": f"{kind}_url", f"{kind}_url": {"url": uri}}
        return {"type": "file", "file": {"filename": self.name, "file_data": uri}}


def _read(path: Path) -> bytes:
    if not path.is_file():
        raise OSError(0, "there is no such file")
    if path.stat().st_size > MOST_BYTES:
        raise OSError(0, f"it is over {MOST_BYTES >> 20} MB")
    return path.read_bytes()
