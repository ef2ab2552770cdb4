"""Every tool that the server can run."""

import asyncio
import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from appliance.errors import ApplianceError
from appliance.tools import composition, control
from appliance.tools.creative.family import CREATIVE_TOOLS
from appliance.tools.everyday import everyday_tools
from appliance.tools.sources.config import WEB, ToolConfig
from appliance.tools.sources.http_tool import http_tool
from appliance.tools.sources.redaction import described, public_address
from appliance.tools.tool import ServerTool
from appliance.tools.web.web_tools import web_tools

if TYPE_CHECKING:
    from appliance.tools.sources.mcp_source import McpSource

BUILT_IN = [*CREATIVE_TOOLS, *composition.TOOLS, *control.TOOLS]


@dataclass(frozen=True)
class Source:
    """Where some of the owner's tools come from, as it is now."""

    name: str
    kind: str  # its part of tools.toml
    runs: str  # without secrets
    tools: dict[str, ServerTool]  # by their names in tools.toml
    state: str = "ready"
    problem: str = ""


class Registry:
    def __init__(self, config: ToolConfig, more: Sequence[ServerTool] = ()) -> None:
        self._more = more
        self._servers: dict[str, McpSource] = {}
        self._take(config)

    def _take(self, config: ToolConfig) -> None:
        """An MCP server that is started in the same way keeps its connection."""
        try:
            self._http = {name: http_tool(name, endpoint) for name, endpoint in config.http.items()}
        except ApplianceError as error:
            raise ApplianceError(f"tools.toml: {error}") from error
        self.built_in = [*BUILT_IN, *self._more, *(everyday_tools.TOOLS if config.everyday_tools else ())]
        self.web = web_tools(config.web)  # only for chats, since a link must come from one
        self.max_rounds, self.sources = config.max_rounds, [*config.mcp, *config.http]
        before, self._servers = self._servers, {}
        for name, server in config.mcp.items():
            from appliance.tools.sources import mcp_source  # the SDK is large

            is_same = name in before and server.starts_as(self.config.mcp[name])
            self._servers[name] = before[name] if is_same else mcp_source.McpSource(name, server)
            self._servers[name].configure(server)
        self.config: ToolConfig = config

    async def apply(self, config: ToolConfig) -> None:
        if config != self.config:
            if config.mcp:  # that takes a second, which replies must not wait for
                await asyncio.to_thread(importlib.import_module, "appliance.tools.sources.mcp_source")
            before = [*self._servers.values()]
            self._take(config)
            await self._replace([server for server in before if server not in self._servers.values()])

    async def restart(self, name: str) -> None:
        if server := self._servers.pop(name, None):
            self._take(self.config)
            await self._replace([server])

    async def _replace(self, gone: "list[McpSource]") -> None:
        """The old ones end first, since they may hold a port or a lock."""
        await asyncio.gather(*(server.close() for server in gone))
        self.start()

    def start(self) -> None:
        for server in self._servers.values():
            server.connect()

    async def close(self) -> None:
        await asyncio.gather(*(server.close() for server in self._servers.values()))

    async def settled(self, chosen: Callable[[str], bool]) -> None:
        """Until these servers have started, or failed to."""
        servers = [server for name, server in self._servers.items() if chosen(name)]
        for server in servers:
            server.connect()
        await asyncio.gather(*(server.settled() for server in servers))

    def overview(self) -> list[Source]:
        servers = [
            Source(name, "mcp", described(self.config.mcp[name]), s.offered, s.state, s.problem or s.warning)
            for name, s in self._servers.items()
        ]
        endpoints = [
            Source(name, "http", f"{http.method} {public_address(http.url)}", {name: self._http[name]})
            for name, http in self.config.http.items()
        ]
        web = [Source(WEB, WEB, self._search_service, {t.spec.name: t for t in self.web})] if self.web else []
        return [*servers, *endpoints, *web]

    @property
    def _search_service(self) -> str:
        service = self.config.web.search
        return f"Searches with {public_address(service) if '://' in service else service}" if service else ""

    async def owners_tools(self, granted: Callable[[str], bool]) -> list[ServerTool]:
        """In an order that never changes, so that prompts keep their cached prefix."""
        listings = await asyncio.gather(*(s.tools() for name, s in self._servers.items() if granted(name)))
        http = [tool for name, tool in self._http.items() if granted(name)]
        return http + [tool for tools in listings for tool in tools]


async def sources_by_tool(config: ToolConfig, granted: Callable[[str], bool]) -> dict[str, str]:
    """Of the granted tools that need leave. Only an MCP server knows its tools, so each is started."""
    registry = Registry(config)
    try:
        tools = await registry.owners_tools(granted)
    finally:
        await registry.close()
    return {tool.spec.name: tool.source for tool in tools if tool.destructive and tool.source}
