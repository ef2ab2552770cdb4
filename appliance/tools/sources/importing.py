"""Reads what an owner gives for an MCP server: an address, a command, or another program's JSON."""

import os
import re
import shlex
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import msgspec

from appliance.errors import InvalidRequest
from appliance.tools.sources.config import McpConfig
from appliance.tools.sources.loose_json import looks_like_json, read_loose_json
from appliance.tools.sources.redaction import HIDDEN, public_words

MAX_CHARACTERS = 1 << 20
MAX_SERVERS = 64
_MAX_NAME = 32  # it begins the name of each tool
_LISTS = ("mcpServers", "servers", "mcp", "context_servers")
_ADDRESSES = ("url", "serverUrl", "httpUrl")
_UNDERSTOOD = {"command", "args", "env", "cwd", "headers", *_ADDRESSES}
_NEEDLESS = {"type", "transport", "transportType", "name", "description", "disabled", "enabled"}
_SHELL_SYNTAX = {"|", "||", "&", "&&", ";", ">", ">>", "<", "2>&1"}
_FILLER = re.compile(r"(?i)(?<![^-_.])(mcp|server|www|api)([-_.]|$)")

Fields = dict[str, Any]  # of an McpConfig


@dataclass
class Found:
    servers: dict[str, Fields] = field(default_factory=dict)  # one that came with no name is under ""
    notes: list[str] = field(default_factory=list)  # on what was left out


def read_servers(text: str, is_file: bool = False) -> Found:
    """A file is never taken for a command."""
    if len(text) > MAX_CHARACTERS:
        raise InvalidRequest(f"That is over {MAX_CHARACTERS:,} characters. Copy only the servers from it.")
    if not (text := text.lstrip("\ufeff").rstrip()):
        raise InvalidRequest("Give a command, an address, or the JSON of another program.")
    if is_file or looks_like_json(text):
        return _from_json(read_loose_json(text))
    if re.fullmatch(r"\w+://\S+", text := text.strip()):
        return Found({"": {"url": text}})
    if re.fullmatch(r"[\w.-]+:\d+(/\S*)?", text):
        return Found({"": {"url": f"http://{text}"}})
    words, env = _split(text), {}
    while words and (variable := re.fullmatch(r"(\w+)=(.*)", words[0])):
        env[variable[1]], words = variable[2], words[1:]
    return Found({"": {"command": [os.path.expanduser(word) for word in words], "env": env}})  # noqa: PTH111


def checked(fields: Fields) -> McpConfig:
    try:
        config = msgspec.convert(fields, McpConfig)
    except msgspec.ValidationError as error:
        problem, _, place = str(error).partition(" - at `$.")
        if "matching regex" in problem:
            problem = "it is empty or has a control character; in JSON, write each backslash twice"
        where = re.sub(r"\W.*", "", place)
        raise InvalidRequest(f"{where or 'The server'}: {problem}.") from error
    config.headers = {name: value.replace("\u00a0", " ").strip() for name, value in config.headers.items()}
    for name, value in config.headers.items():
        if not re.fullmatch(r"[\w-]+:[ -~]*", f"{name}:{value}", re.ASCII):
            raise InvalidRequest(f"The header {name!r:.80} has a character that cannot be sent.")
    return config


def suggested_name(config: McpConfig) -> str:
    """Such as "filesystem" for @modelcontextprotocol/server-filesystem."""
    if config.url:
        host = urlsplit(config.url).hostname or ""
        sources = [] if re.fullmatch(r"[\d.]+|.*:.*", host) else [_FILLER.sub("", host).partition(".")[0]]
    else:
        program, *arguments = public_words(config.command)
        packages = [word for word in arguments if word not in (HIDDEN, "run") and not word.startswith("-")]
        is_runner = re.search(r"(?i)(npx|bunx|uvx?|pipx|node|python[\d.]*|docker|cmd)(\.\w+)?$", program)
        named = packages[:1] if is_runner else [program]
        sources = [_FILLER.sub("", re.sub(r"(?<=.)@.*|\.\w+$", "", _last_part(word))) for word in named]
    return next(filter(None, map(_as_name, sources)), "server")


def _last_part(path: str) -> str:
    return re.split(r"[/\\]", path.rstrip("/\\"))[-1]


def _as_name(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9_-]+", "-", _last_part(text))[:_MAX_NAME].strip("-_")


def _split(line: str) -> list[str]:
    """As a shell would, but a Windows path keeps its backslashes and apostrophes."""
    line = re.sub(r"[ \t][\\^`]\r?\n", " ", line)
    if "\n" in line:
        raise InvalidRequest("That is neither JSON nor a single command.")
    lexer = shlex.shlex(line, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    if os.name == "nt" or re.search(r"\\[\w\\]", line):
        lexer.escape = ""
        lexer.quotes = '"' if re.search(r"\w'\w", line) else lexer.quotes
    try:
        words = [*lexer]
    except ValueError as error:
        raise InvalidRequest("The command has a quotation mark that is not closed.") from error
    if found := _SHELL_SYNTAX.intersection(words):
        raise InvalidRequest(f"A command runs without a shell, so it cannot have {min(found)}.")
    return words


def _is_server(value: Any) -> bool:
    return isinstance(value, dict) and any(
        isinstance(value.get(name), str | list) for name in ("command", *_ADDRESSES)
    )


def _from_json(data: Any) -> Found:
    while isinstance(data, dict) and (key := next((key for key in _LISTS if key in data), None)):
        if _is_server(data[key]):  # a server with that name
            break
        data = data[key]
    if _is_server(data):
        data = {str(data.get("name", "")): data}
    if not (isinstance(data, dict) and any(map(_is_server, data.values()))):
        raise InvalidRequest('The JSON has no MCP server. Each needs a "command" or a "url".')
    if len(data) > MAX_SERVERS:
        raise InvalidRequest(f"The JSON has over {MAX_SERVERS} servers.")
    found = Found()
    for given, entry in data.items():
        label = given[:80] or "The server"
        try:
            fields = _from_entry(entry)
            name = given and (_as_name(given) or suggested_name(checked(fields)))
            if name in found.servers:
                raise InvalidRequest(f"Another one is also named {name} here.")
        except InvalidRequest as error:
            found.notes.append(f"{label} was left out. {error}")
            continue
        found.servers[name] = fields
        if ignored := [
            key[:40] for key, value in entry.items() if value and key not in _UNDERSTOOD | _NEEDLESS
        ]:
            found.notes.append(f"{label}: these settings were not taken over: {', '.join(ignored)}.")
    if not found.servers:
        raise InvalidRequest(" ".join(found.notes))
    return found


def _from_entry(entry: Any) -> Fields:
    if not _is_server(entry):
        raise InvalidRequest('It has neither a "command" nor a "url".')
    if entry.get("disabled") is True or entry.get("enabled") is False:
        raise InvalidRequest("It is turned off there.")
    if entry.get("envFile"):
        raise InvalidRequest('Put the variables of its "envFile" in "env".')
    command, arguments = entry.get("command") or [], entry.get("args") or []
    if not isinstance(arguments, list) or not isinstance(command, str | list):
        raise InvalidRequest('Its "command" must be text, and its "args" a list.')
    if isinstance(command, str):  # Cursor takes a whole line there
        is_program = arguments or re.search(r"(?i)\.(exe|cmd|bat)$", command) or os.path.isfile(command)  # noqa: PTH113
        command = [command.strip().strip('"')] if is_program else _split(command)
    fields = {
        "command": [*command, *arguments],
        "url": next(filter(None, map(entry.get, _ADDRESSES)), None),
        **{name: entry.get(name) for name in ("env", "cwd", "headers")},
    }
    fields = {name: _filled(value) for name, value in fields.items() if value}
    checked(fields)
    return fields


def _filled(value: Any, depth: int = 0) -> Any:
    """As text. Of that program's variables, only those are known that give nothing away."""
    if isinstance(value, list) and not depth:
        return [_filled(each, 1) for each in value]
    if isinstance(value, dict) and not depth:
        return {name: _filled(each, 1) for name, each in value.items() if each is not None}
    if isinstance(value, int | float):
        return str(value).lower()
    if not isinstance(value, str):
        return value
    for name, known in (("userHome", str(Path.home())), ("pathSeparator", os.sep), ("/", os.sep)):
        value = value.replace(f"${{{name}}}", known)
    if unknown := re.search(r"\$\{[\w:.-]{1,80}\}", value):
        raise InvalidRequest(f"Only that program can fill in {unknown[0]}. Put the value in its place.")
    return value
