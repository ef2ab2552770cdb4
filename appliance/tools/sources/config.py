"""tools.toml: the tools that the owner adds."""

import re
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

import msgspec
from msgspec import Meta, field

from appliance.store.home import Home
from appliance.store.toml_file import PathText, Table, TomlFile

WEB = "web"  # the table, as keys are granted it
DUCKDUCKGO = "duckduckgo"
NAME = r"[A-Za-z0-9_-]{1,64}"
PLACEHOLDER = re.compile(r"\{(\w+)\}")
Seconds = Annotated[float, Meta(gt=0, le=3600)]


def _check_url(url: str) -> None:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise ValueError("url must begin with http:// or https://")
    if "{" in parts.netloc:
        raise ValueError("an argument may not be part of the url's host")


class Guard(Table, kw_only=True):
    destructive: bool | None = None
    # Older files mark a tool as destructive with this. Its phrases mean nothing.
    intent: list[Annotated[str, Meta(min_length=1)]] = field(default_factory=list)


class McpConfig(Table, kw_only=True):
    command: list[PathText] = field(default_factory=list)
    env: dict[str, str] = field(default_factory=dict)
    cwd: PathText | None = None
    url: str | None = None
    headers: dict[str, str] = field(default_factory=dict)
    timeout: Seconds = 30
    only: list[str] | None = None
    tools: dict[str, Guard] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if bool(self.command) == bool(self.url):
            raise ValueError("needs either a command or a url")
        if self.url:
            _check_url(self.url)

    def starts_as(self, other: "McpConfig") -> bool:
        """Whether one connection will do for both."""
        names = ("command", "env", "cwd", "url", "headers")
        return all(getattr(self, name) == getattr(other, name) for name in names)


class HttpConfig(Guard, kw_only=True):
    description: str
    url: str
    method: Literal["GET", "POST", "PUT", "PATCH", "DELETE"] = "GET"
    headers: dict[str, str] = field(default_factory=dict)
    parameters: dict[str, Any] = field(default_factory=dict)
    timeout: Seconds = 30

    def __post_init__(self) -> None:
        _check_url(self.url)
        try:
            required = msgspec.convert(self.parameters.get("required", []), list[str])
        except msgspec.ValidationError as error:
            raise ValueError("parameters.required must be a list of names") from error
        for name in PLACEHOLDER.findall(" ".join([self.url, *self.headers.values()])):
            if name not in required:
                raise ValueError(f"{{{name}}} must be one of parameters.required")


class WebConfig(Table, kw_only=True):
    search: str = ""  # DUCKDUCKGO, or the address of a SearXNG
    fetch: bool = False
    private_hosts: list[str] = field(default_factory=list)  # whose pages may be read all the same

    def __post_init__(self) -> None:
        if self.search not in ("", DUCKDUCKGO) and not re.fullmatch(
            r"https?://[^\s/?#][^\s?#]*", self.search
        ):
            raise ValueError(f'search must be "{DUCKDUCKGO}", or the address of a SearXNG with no query')

    @property
    def is_on(self) -> bool:
        return bool(self.search or self.fetch)


class ToolConfig(Table, kw_only=True):
    max_rounds: Annotated[int, Meta(ge=1, le=100)] = 5
    everyday_tools: bool = True
    web: WebConfig = field(default_factory=WebConfig)
    mcp: dict[str, McpConfig] = field(default_factory=dict)
    http: dict[str, HttpConfig] = field(default_factory=dict)

    @property
    def sources(self) -> list[str]:
        """What a key can be granted."""
        return [*self.mcp, *self.http, *[WEB] * self.web.is_on]


def load_tool_config(home: Home) -> ToolConfig:
    file = TomlFile(home.tools)
    config = file.convert(ToolConfig)
    for kind, names in (("mcp", config.mcp), ("http", config.http)):
        for name in names:
            if not re.fullmatch(NAME, name):
                raise file.error((kind, name), "a name may hold letters, digits, _ and -")
            if name == WEB and config.web.is_on:
                raise file.error((kind, name), "the table [web] already has this name")
            if kind == "http" and name in config.mcp:
                raise file.error((kind, name), "an MCP server already has this name")
    return config
