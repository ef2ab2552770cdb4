"""An MCP server's tools, through the official SDK."""

import asyncio
import contextlib
import itertools
import logging
import re
import time
from dataclasses import replace
from functools import partial
from typing import Any

import mcp
import mcp.types

from appliance.chat.conversation import ToolSpec
from appliance.tools.sources.config import Guard, McpConfig
from appliance.tools.sources.mcp_connection import Connection
from appliance.tools.sources.mcp_results import read_result
from appliance.tools.sources.owned import owned_tool
from appliance.tools.tool import Outcome, ServerTool, ToolFailure, timed_out
from appliance.tools.tool_context import ToolContext

log = logging.getLogger(__name__)

RETRY_SECONDS = 10.0
FIRST_WAIT_SECONDS = 10.0
MIN_START_SECONDS = 60  # npx may have to download it
MAX_PAGES = 200
_RELIST_PAUSE_SECONDS = 0.2
_NEVER = float("inf")


class McpSource:
    """One connection, made again when it breaks. The SDK needs one task to open and close it."""

    def __init__(self, name: str, config: McpConfig) -> None:
        self.name = name
        self.problem = ""  # why it is unavailable
        self.warning = ""  # about its list of tools
        self.offered: dict[str, ServerTool] = {}  # by the server's own names for them
        self._config = config
        self._listed: list[mcp.types.Tool] = []
        self._connection: Connection | None = None  # while it is open
        self._task: asyncio.Task[None] | None = None
        self._settled = asyncio.Event()
        self._retry_at = 0.0

    @property
    def state(self) -> str:
        return "ready" if self._connection else "unavailable" if self._settled.is_set() else "starting"

    def configure(self, config: McpConfig) -> None:
        """For changes that need no new connection."""
        self._config = config
        self._offer()

    def connect(self) -> None:
        if (not self._task or self._task.done()) and time.monotonic() >= self._retry_at:
            self._settled.clear()
            self._task = asyncio.create_task(self._hold_connection())

    async def settled(self) -> None:
        await self._settled.wait()

    async def tools(self) -> list[ServerTool]:
        """Those last listed, even while the server is down: a call then says what is wrong."""
        self.connect()
        if not self._listed and not self._retry_at:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self.settled(), FIRST_WAIT_SECONDS)
        return [*self.offered.values()]

    async def close(self) -> None:
        """For good, so that a turn that still holds its tools cannot start it again."""
        self._retry_at = _NEVER
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])
        self._settled.set()

    async def report(self) -> str:
        """Connect once, and say how that went."""
        self.connect()
        await self.settled()
        await self.close()
        return f"unavailable: {self.problem}" if self.problem else f"{len(self.offered)} tools"

    async def _hold_connection(self) -> None:
        connection, was_open = Connection(self._config), False
        patience = max(self._config.timeout, MIN_START_SECONDS)
        try:
            async with contextlib.AsyncExitStack() as stack:
                async with asyncio.timeout(patience):
                    await connection.open(stack)
                    await self._list(connection.client)
                self._connection, self.problem, was_open = connection, "", True
                self._settled.set()
                while await connection.tools_change():
                    async with asyncio.timeout(patience):
                        await self._list(connection.client)
                    await asyncio.sleep(_RELIST_PAUSE_SECONDS)
        except Exception as error:
            if self._retry_at == _NEVER:  # the SDK fails if it is closed while a message arrives
                return
            self._retry_at = max(self._retry_at, 0 if was_open else time.monotonic() + RETRY_SECONDS)
            self._connection = None
            self.problem = await asyncio.to_thread(connection.explain, error)
            log.warning("The MCP server %s is unavailable: %s", self.name, self.problem)
        finally:
            self._connection = None
            self._settled.set()

    async def _list(self, client: mcp.Client) -> None:
        found: dict[str, mcp.types.Tool] = {}
        cursors: list[str | None] = [None]
        while True:
            page = await client.list_tools(cursor=cursors[-1])
            found |= {tool.name: tool for tool in page.tools}
            if not page.next_cursor or page.next_cursor in cursors or len(cursors) == MAX_PAGES:
                break
            cursors.append(page.next_cursor)
        self.warning = "Its list of tools does not end, so some may be missing." if page.next_cursor else ""
        if self.warning:
            log.warning("The MCP server %s: %s", self.name, self.warning)
        self._listed = sorted(found.values(), key=lambda tool: tool.name)
        self._offer()

    def _offer(self) -> None:
        only, offered, taken = self._config.only, {}, set[str]()
        for listed in self._listed:
            if only is None or listed.name in only:
                tool = self._adopt(listed)
                names = (tool.spec.name + f"_{n}" * (n > 1) for n in itertools.count(1))  # a.b and a_b
                taken.add(name := next(name for name in names if name not in taken))
                offered[listed.name] = replace(tool, spec=replace(tool.spec, name=name))
        self.offered = offered

    def _adopt(self, listed: mcp.types.Tool) -> ServerTool:
        name = re.sub(r"[^A-Za-z0-9_-]", "_", f"{self.name}_{listed.name}")
        return owned_tool(
            self.name,
            ToolSpec(name, listed.description or "", listed.input_schema),
            partial(self._run, listed, name),
            self._config.tools.get(listed.name, Guard()),
            None,  # `_run` limits the call, and not the reading of its files
            destructive_unless_set=not _only_reads(listed.annotations),
        )

    async def _run(
        self, listed: mcp.types.Tool, name: str, arguments: dict[str, Any], context: ToolContext
    ) -> Outcome:
        tool, seconds = self.offered.get(listed.name), self._config.timeout
        may_act = not (tool and _only_reads(listed.annotations)) or tool.destructive
        try:
            async with asyncio.timeout(seconds):
                result = await self._call(listed.name, arguments, may_act)
        except TimeoutError as error:
            raise timed_out(name, seconds, may_act) from error
        return await read_result(result, context)

    async def _call(self, name: str, arguments: dict[str, Any], may_act: bool) -> mcp.types.CallToolResult:
        """It is sent once, whatever happens. A session that the server forgot is replaced beforehand."""
        connection = await self._connected()
        if not await connection.is_known():
            await self._drop(connection)
            connection = await self._connected()
        try:
            return await connection.client.call_tool(name, arguments)
        except (mcp.ConnectionClosedError, mcp.SessionNotFoundError) as error:
            await self._drop(connection)
            raise self._down(may_act) from error
        except mcp.MCPError as error:
            is_invalid = error.code == mcp.types.INVALID_PARAMS
            raise ToolFailure(
                "PARAMETER_INVALID" if is_invalid else "UNKNOWN_ERROR", error.message, retryable=is_invalid
            ) from error
        except ValueError as error:  # the SDK's, for an answer that does not fit the protocol
            problem = "The tool was called, but its answer is of a kind that cannot be read."
            raise ToolFailure("UNKNOWN_ERROR", problem) from error

    async def _connected(self) -> Connection:
        if self._task and self._settled.is_set() and not self._connection:
            await asyncio.wait([self._task])  # the last one may still be closing
        self.connect()
        await self.settled()
        if not self._connection:
            raise self._down(may_have_acted=False)
        return self._connection

    async def _drop(self, connection: Connection) -> None:
        if connection is self._connection and self._task:
            self._connection, self.problem = None, "it hung up. The next call connects again."
            connection.give_up()
            await asyncio.wait([self._task])

    def _down(self, may_have_acted: bool) -> ToolFailure:
        problem = f"The MCP server {self.name} is not reachable." + " It may have acted." * may_have_acted
        return ToolFailure("UNKNOWN_ERROR", problem, retryable=not may_have_acted)


def _only_reads(hints: mcp.types.ToolAnnotations | None) -> bool:
    """By MCP's defaults a tool that says nothing may destroy. One that only adds still changes things."""
    return bool(hints and hints.read_only_hint and not hints.destructive_hint)
