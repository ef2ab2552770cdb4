"""Every tool that the server can run."""

import asyncio
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from appliance.errors import ApplianceError
from appliance.tools import composition, control
from appliance.tools.creative.family import CREATIVE_TOOLS
from appliance.tools.everyday import everyday_tools
from appliance.tools.sources.config import ToolConfig
from appliance.tools.sources.http_tool import http_tool
from appliance.tools.tool import ServerTool
from appliance.tools.web.web_tools import web_tools

if TYPE_CHECKING:
    from appliance.tools.sources.mcp_source import McpSource

BUILT_IN = [*CREATIVE_TOOLS, *composition.TOOLS, *control.TOOLS]


class Registry:
    def __init__(self, config: ToolConfig, more: Sequence[ServerTool] = ()) -> None:
        self.built_in = [*BUILT_IN, *more, *(everyday_tools.TOOLS if config.everyday_tools else ())]
        self.web = web_tools(config.web)  # only for chats, since a link must come from one
        self.max_rounds, self.sources = config.max_rounds, [*config.mcp, *config.http]
        try:
            self._http = [http_tool(name, endpoint) for name, endpoint in config.http.items()]
        except ApplianceError as error:
            raise ApplianceError(f"tools.toml: {error}") from error
        self._servers: list[McpSource] = []
        if config.mcp:
            from appliance.tools.sources import mcp_source  # the SDK is large

            self._servers = [mcp_source.McpSource(name, server) for name, server in config.mcp.items()]

    def start(self) -> None:
        for server in self._servers:
            server.connect()

    async def close(self) -> None:
        await asyncio.gather(*(server.close() for server in self._servers))

    async def owners_tools(self, granted: Callable[[str], bool]) -> list[ServerTool]:
        """In an order that never changes, so that prompts keep their cached prefix."""
        listings = await asyncio.gather(*(server.tools() for server in self._servers if granted(server.name)))
        return [tool for tool in self._http if granted(tool.spec.name)] + [
            t for tools in listings for t in tools
        ]


async def sources_by_tool(config: ToolConfig, granted: Callable[[str], bool]) -> dict[str, str]:
    """Of the granted tools that need leave. Only an MCP server knows its tools, so each is started."""
    registry = Registry(config)
    try:
        tools = await registry.owners_tools(granted)
    finally:
        await registry.close()
    return {tool.spec.name: tool.source for tool in tools if tool.destructive and tool.source}
