"""Paths as people type, paste or drop them."""

import os
import re
import shlex
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname


def _path(word: str) -> Path:
    if word.lower().startswith("file:/"):
        address = urlsplit(word)
        is_shared = os.name == "nt" and address.netloc not in ("", "localhost")
        word = (rf"\\{address.netloc}" if is_shared else "") + url2pathname(address.path)
    return Path(os.path.expanduser(word)).absolute()  # noqa: PTH111 (Path's raises for an unknown user)


def paths_in(typed: str) -> list[Path]:
    """One or several, as terminals paste what is dropped: bare, quoted, with backslashes, or as URLs."""
    typed = typed.strip()
    # Windows has backslashes in its paths, and PowerShell puts & before a quoted one and doubles a quote.
    quoted = re.findall(r""""([^"]+)"|'((?:[^']|'')+)'|(\S+)""", typed.removeprefix("& "))
    readings = [[typed], [double or single.replace("''", "'") or bare for double, single, bare in quoted]]
    with suppress(ValueError):
        readings.append(shlex.split(typed))
    for words in filter(None, readings):
        with suppress(OSError, ValueError):
            paths = [_path(word) for word in words]
            if all(path.exists() for path in paths):
                return paths
    raise OSError(0, "there is no such file")
