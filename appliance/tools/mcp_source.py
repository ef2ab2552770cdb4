"""An MCP server's tools, through the official SDK."""

import asyncio
import contextlib
import json
import logging
import re
import time
from functools import partial
from typing import Any

import httpx2
import mcp
import mcp.types
from mcp.client.streamable_http import streamable_http_client

from appliance.chat.conversation import ToolSpec
from appliance.errors import ApplianceError
from appliance.store.bundle import search_path_for_others
from appliance.tools.config import Guard, McpConfig
from appliance.tools.owned import owned_tool
from appliance.tools.tool import Outcome, ServerTool, ToolFailure

log = logging.getLogger(__name__)

RETRY_SECONDS = 10.0
FIRST_WAIT_SECONDS = 10.0


class McpSource:
    """One connection, made again when it breaks. The SDK needs one task to open and close it."""

    def __init__(self, name: str, config: McpConfig) -> None:
        self.name = name
        self._config = config
        self._tools: list[ServerTool] = []
        self._client: mcp.Client | None = None
        self._task: asyncio.Task[None] | None = None
        self._settled = asyncio.Event()
        self._retry_at = 0.0

    def connect(self) -> None:
        if (not self._task or self._task.done()) and time.monotonic() >= self._retry_at:
            self._settled.clear()
            self._task = asyncio.create_task(self._hold_connection())

    async def tools(self) -> list[ServerTool]:
        """Those last listed, even while the server is down: a call then says what is wrong."""
        self.connect()
        if not self._tools and not self._retry_at:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._settled.wait(), FIRST_WAIT_SECONDS)
        return self._tools

    async def close(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    async def _hold_connection(self) -> None:
        try:
            async with (
                contextlib.AsyncExitStack() as stack,
                asyncio.timeout(max(self._config.timeout, 60)) as limit,
            ):
                client = await stack.enter_async_context(mcp.Client(await self._transport(stack)))
                self._tools = await self._list(client)
                limit.reschedule(None)
                self._client = client
                self._settled.set()
                await asyncio.Future()
        except Exception as error:
            log.warning("The MCP server %s is unavailable: %r", self.name, error)
            self._retry_at = 0 if self._client else time.monotonic() + RETRY_SECONDS
        finally:
            self._client = None
            self._settled.set()

    async def _transport(self, stack: contextlib.AsyncExitStack) -> Any:
        config = self._config
        if config.url:
            client = httpx2.AsyncClient(headers=config.headers, timeout=None, trust_env=False)
            return streamable_http_client(config.url, http_client=await stack.enter_async_context(client))
        # No shell, and only the SDK's short list of variables is inherited: never our keys.
        variables = {"PATH": search_path_for_others()} | config.env
        program, *arguments = config.command
        return mcp.StdioServerParameters(command=program, args=arguments, env=variables, cwd=config.cwd)

    async def _list(self, client: mcp.Client) -> list[ServerTool]:
        pages = [await client.list_tools()]
        while cursor := pages[-1].next_cursor:
            pages.append(await client.list_tools(cursor=cursor))
        tools = []
        for listed in sorted((tool for page in pages for tool in page.tools), key=lambda tool: tool.name):
            if self._config.only is None or listed.name in self._config.only:
                try:
                    tools.append(await asyncio.to_thread(self._adopt, listed))
                except ApplianceError as error:
                    log.warning("Leaving out a tool of %s. %s", self.name, error)
        return tools

    def _adopt(self, listed: mcp.types.Tool) -> ServerTool:
        name = re.sub(r"[^A-Za-z0-9_-]", "_", f"{self.name}_{listed.name}")
        return owned_tool(
            self.name,
            ToolSpec(name, listed.description or "", listed.input_schema),
            partial(self._call, listed.name),
            self._config.tools.get(listed.name, Guard()),
            self._config.timeout,
            destructive_unless_set=bool(listed.annotations and listed.annotations.destructive_hint),
        )

    async def _call(self, name: str, arguments: dict[str, Any]) -> Outcome:
        self.connect()
        await self._settled.wait()
        down = ToolFailure("UNKNOWN_ERROR", f"The MCP server {self.name} is not reachable.", retryable=True)
        if not (client := self._client):
            raise down
        try:
            result = await client.call_tool(name, arguments)
        except mcp.MCPError as error:
            if error.code != mcp.types.CONNECTION_CLOSED:
                raise ToolFailure("UNKNOWN_ERROR", error.message) from error
            if client is self._client:
                await self.close()  # the next call starts it again; this one may have had its effect
            raise down from error
        text = "\n".join(map(_block_text, result.content))
        if result.is_error:
            raise ToolFailure("UNKNOWN_ERROR", text)
        return Outcome(text or json.dumps(result.structured_content))


def _block_text(block: mcp.types.ContentBlock) -> str:
    holder = getattr(block, "resource", block)
    return str(getattr(holder, "text", None) or getattr(holder, "uri", None) or f"[{block.type} not shown]")
