"""Reads the TOML files that owners edit, and says where a mistake is: file, line and key."""

import copy
import difflib
import re
import tomllib
import types
import typing
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec

from appliance.errors import ApplianceError
from appliance.store.text_files import decode_text
from appliance.system.files import retry_if_locked

T = TypeVar("T")
KeyPath = tuple[str, ...]

# "C:\new\table.gguf" is valid TOML, but holds a newline and a tab. Refusing those catches it.
PathText = Annotated[str, msgspec.Meta(pattern=r"^[^\x00-\x1f]+\Z")]

_BACKSLASHES = (
    "a Windows path with unescaped backslashes? In double quotes a backslash starts an escape: "
    r"use single quotes, as in 'C:\models\a.gguf', or forward slashes"
)


class Table(msgspec.Struct, forbid_unknown_fields=True, kw_only=True, omit_defaults=True):
    """A table of a configuration file, where an unknown key is a typo."""


class TomlFile:
    """A parsed file. One that does not exist is empty."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self.text = decode_text(retry_if_locked(path.read_bytes), str(path))
        except FileNotFoundError:
            self.text = ""
        except OSError as error:
            raise ApplianceError(f"Cannot read {path}: {error.strerror}.") from error
        self._lines = self.text.split("\n")
        try:
            self.data = tomllib.loads(self.text)
        except tomllib.TOMLDecodeError as error:
            raise self._syntax_error(str(error)) from error

    def convert(self, shape: type[T]) -> T:
        try:
            return msgspec.convert(self.data, shape)
        except msgspec.ValidationError as error:
            keys, problem = _find_mistake(self.data, shape) or ((), str(error))
            if "matching regex" in problem and "\\" in self._lines[self._line_of(keys) - 1]:
                problem = _BACKSLASHES
            raise self.error(keys, problem) from error

    def has(self, keys: KeyPath) -> bool:
        return _holds(self.data, keys)

    def error(self, keys: KeyPath, problem: str) -> ApplianceError:
        return ApplianceError(f"{self.path}, line {self._line_of(keys)}: {'.'.join(keys)}: {problem}")

    def _syntax_error(self, message: str) -> ApplianceError:
        place = re.search(r"at line (\d+)", message)
        number = int(place[1]) if place else len(self.text.rstrip().split("\n"))
        line = self._lines[number - 1]
        problem = message.split(" (at ")[0]
        if re.search(r'"[^"]*\\', line):
            problem = _BACKSLASHES
        elif re.search("[\u2018\u2019\u201c\u201d]", line):
            problem = "curly quotes; TOML needs straight ones"
        elif problem == "Invalid value":
            problem = "not a valid value; text needs quotes, and booleans are true or false"
        return ApplianceError(f"{self.path}, line {number}: {line.split('=')[0].strip()[:60]}: {problem}")

    def _line_of(self, keys: KeyPath) -> int:
        # TOML parsers keep no positions, so find the shortest beginning of the file that has the key.
        statement_start = 1
        for count in range(1, len(self._lines) + 1):
            try:
                value: Any = tomllib.loads("\n".join(self._lines[:count]))
            except tomllib.TOMLDecodeError:
                continue
            if _holds(value, keys):
                return statement_start
            statement_start = count + 1
        return 1


def overlay(base: dict[str, Any], top: dict[str, Any]) -> dict[str, Any]:
    merged = copy.copy(base)  # a TOML document keeps its comments
    for key, value in top.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = overlay(base[key], value) if both_tables else value
    return merged


def _holds(value: Any, keys: KeyPath) -> bool:
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value is not None


def _find_mistake(value: Any, shape: Any, keys: KeyPath = ()) -> tuple[KeyPath, str] | None:
    """Descend to the innermost key that fails; msgspec's own path leaves out the names of tables."""
    try:
        msgspec.convert(value, shape)
    except msgspec.ValidationError as error:
        problem = str(error).replace(" | null", "").replace("`object`", "a table")
    else:
        return None
    if typing.get_origin(shape) in (types.UnionType, typing.Union):
        shape = typing.get_args(shape)[0]
    if typing.get_origin(shape) is typing.Literal:
        return keys, f"{value!r} is not one of {', '.join(typing.get_args(shape))}"
    if isinstance(value, dict) and typing.get_origin(shape) is dict:
        children = dict.fromkeys(value, typing.get_args(shape)[1])
    elif isinstance(value, dict) and isinstance(shape, type) and issubclass(shape, msgspec.Struct):
        children = {field.encode_name: field.type for field in msgspec.structs.fields(shape)}
    else:
        return keys, problem
    for key, child in value.items():
        if key not in children:
            return (*keys, key), _unknown_key(key, child, list(children), keys)
        if mistake := _find_mistake(child, children[key], (*keys, key)):
            return mistake
    return keys, problem


def _unknown_key(key: str, value: Any, known: list[str], keys: KeyPath) -> str:
    if close := difflib.get_close_matches(key.lower(), known, 1):
        return f"unknown key; did you mean {close[0]}?"
    if isinstance(value, dict) and len(keys) > 1:
        return f'unknown key; a name with a dot needs quotes, as in [{keys[0]}."{keys[-1]}.{key}"]'
    return f"unknown key; the choices are {', '.join(known)}"
