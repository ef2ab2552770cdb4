"""An MCP server's tools, through the official SDK."""

import asyncio
import contextlib
import json
import logging
import re
import time
from functools import partial
from typing import Any

import mcp
import mcp.types

from appliance.chat.conversation import ToolSpec
from appliance.errors import ApplianceError
from appliance.media.assets import Asset
from appliance.tools.result_pictures import MAX_PICTURES
from appliance.tools.sources.config import Guard, McpConfig
from appliance.tools.sources.mcp_connection import Connection
from appliance.tools.sources.owned import owned_tool
from appliance.tools.tool import Outcome, ServerTool, ToolFailure
from appliance.tools.tool_context import ToolContext

log = logging.getLogger(__name__)

RETRY_SECONDS = 10.0
FIRST_WAIT_SECONDS = 10.0


class McpSource:
    """One connection, made again when it breaks. The SDK needs one task to open and close it."""

    def __init__(self, name: str, config: McpConfig) -> None:
        self.name = name
        self.problem = ""  # why it is unavailable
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

    async def report(self) -> str:
        """Connect once, and say how that went."""
        self.connect()
        await self._settled.wait()
        await self.close()
        return f"unavailable: {self.problem}" if self.problem else f"{len(self._tools)} tools"

    async def _hold_connection(self) -> None:
        connection = Connection(self._config)
        try:
            async with (
                contextlib.AsyncExitStack() as stack,
                asyncio.timeout(max(self._config.timeout, 60)) as limit,
            ):
                client = await connection.open(stack)
                self._tools = await self._list(client)
                limit.reschedule(None)
                self._client, self.problem = client, ""
                self._settled.set()
                await asyncio.Future()
        except Exception as error:
            self._retry_at = 0 if self._client else time.monotonic() + RETRY_SECONDS
            self._client = None
            self.problem = await asyncio.to_thread(connection.explain, error)
            log.warning("The MCP server %s is unavailable: %s", self.name, self.problem)
        finally:
            self._client = None
            self._settled.set()

    async def _list(self, client: mcp.Client) -> list[ServerTool]:
        pages = [await client.list_tools()]
        while cursor := pages[-1].next_cursor:
            pages.append(await client.list_tools(cursor=cursor))
        listed = sorted((tool for page in pages for tool in page.tools), key=lambda tool: tool.name)
        only = self._config.only
        return [self._adopt(tool) for tool in listed if only is None or tool.name in only]

    def _adopt(self, listed: mcp.types.Tool) -> ServerTool:
        name = re.sub(r"[^A-Za-z0-9_-]", "_", f"{self.name}_{listed.name}")
        return owned_tool(
            self.name,
            ToolSpec(name, listed.description or "", listed.input_schema),
            partial(self._call, listed.name),
            self._config.tools.get(listed.name, Guard()),
            self._config.timeout,
            destructive_unless_set=not _only_reads(listed.annotations),
        )

    async def _call(self, name: str, arguments: dict[str, Any], context: ToolContext) -> Outcome:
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
        if result.is_error:
            raise ToolFailure("UNKNOWN_ERROR", "\n".join(map(_block_text, result.content)))
        texts: list[str] = []
        pictures: list[Asset] = []
        for block in result.content:
            if (data := _picture_in(block)) is None or len(pictures) == MAX_PICTURES:
                texts.append(_block_text(block))
                continue
            try:
                pictures.append(await context.media.take(data, "picture", "image"))
            except ApplianceError as error:
                texts.append(f"[{error}]")
        if not (texts or pictures) or (not any(texts) and result.structured_content):
            texts = [json.dumps(result.structured_content)]
        return Outcome("\n".join(texts), assets=pictures, is_for_model=True)


def _only_reads(hints: mcp.types.ToolAnnotations | None) -> bool:
    """By MCP's defaults a tool that says nothing may destroy. One that only adds still changes things."""
    return bool(hints and hints.read_only_hint and not hints.destructive_hint)


def _picture_in(block: mcp.types.ContentBlock) -> str | None:
    """As a data URI, so that nothing that a server sends is taken for an address to fetch."""
    holder = getattr(block, "resource", block)
    data = getattr(holder, "data", None) or getattr(holder, "blob", None)
    is_picture = data and (getattr(holder, "mime_type", None) or "").startswith("image/")
    return f"data:;base64,{data}" if is_picture else None


def _block_text(block: mcp.types.ContentBlock) -> str:
    holder = getattr(block, "resource", block)
    return str(getattr(holder, "text", None) or getattr(holder, "uri", None) or f"[{block.type} not shown]")
