"""Changes tools.toml, and keeps its comments where they were."""

import re
import tomllib
from collections.abc import Callable, MutableMapping
from typing import Any

import msgspec
import tomlkit

from appliance.errors import Conflict, InvalidRequest
from appliance.store.home import Home, write_private
from appliance.store.toml_file import TomlFile
from appliance.tools.sources.config import ToolConfig

Document = MutableMapping[str, Any]
_HEADER = re.compile(r"\s*\[[^\[\],]+\]\s*(#.*)?")


def edit_tools(home: Home, change: Callable[[Document], None]) -> None:
    file = TomlFile(home.tools)
    change(file.data)  # on plain values too, to check tomlkit against
    try:
        wanted = msgspec.convert(tomllib.loads(tomlkit.dumps(file.data)), ToolConfig)
    except msgspec.ValidationError as error:
        raise InvalidRequest(f"{str(error).partition(' - at ')[0]}.") from error
    bare, comments = _without_headings(file.text)
    change(document := tomlkit.parse(bare))
    text = _with_headings(tomlkit.dumps(document), comments)
    try:
        is_right = msgspec.convert(tomllib.loads(text), ToolConfig) == wanted
    except (tomllib.TOMLDecodeError, msgspec.ValidationError):
        is_right = False
    if not is_right:
        raise Conflict(f"{home.tools} is laid out in a way that cannot be changed safely. Edit it by hand.")
    write_private(home.tools, text)


def put(document: Document, path: list[str], value: Any) -> None:
    """Makes the tables on the way."""
    depth = 0
    while depth < len(path) - 1 and path[depth] in document:
        document, depth = document[path[depth]], depth + 1
    for key in reversed(path[depth + 1 :]):
        table = tomlkit.inline_table() if depth > 1 else {}  # among dotted keys, tomlkit gets a header wrong
        table[key], value = value, table
    document[path[depth]] = value


def _without_headings(text: str) -> tuple[str, dict[str, list[str]]]:
    """tomlkit counts the comments above a table to the one before it, and would move or delete them with it.

    Also gives those comments by the line that they are above. The last are above "".
    """
    kept: list[str] = []
    comments: dict[str, list[str]] = {}
    for line in [*text.split("\n"), None]:
        if line is None or _HEADER.fullmatch(line):
            above: list[str] = []
            while kept and kept[-1].strip()[:1] in ("", "#"):
                above.append(kept.pop())
            comments[(line or "").strip()] = above[::-1]
        kept.append(line or "")
    return "\n".join(kept), comments


def _with_headings(text: str, comments: dict[str, list[str]]) -> str:
    lines = text.split("\n")
    present, placed, carried = {"", *(line.strip() for line in lines)}, {}, list[str]()
    for header, above in comments.items():  # those of a table that has gone pass to the next
        carried += above if header in present or any(above) else []
        if header in present:
            placed[header], carried = carried, []
    written: list[str] = []
    for line in [*lines, None]:
        if line is None or _HEADER.fullmatch(line):
            while written and not written[-1].strip():
                written.pop()
            written += placed.get((line or "").strip(), [""])
        written.append(line or "")
    return "\n".join(written).strip("\n") + "\n"
