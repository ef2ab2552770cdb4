"""A connection to an MCP server, which says in plain words why it failed."""

import asyncio
import contextlib
import os
import sys
import threading
from pathlib import Path
from typing import Any, TextIO

import httpx2
import mcp
import mcp.types
from mcp.client.sse import sse_client
from mcp.client.stdio import stdio_client
from mcp.client.streamable_http import streamable_http_client
from mcp.client.subscriptions import SubscriptionLost

from appliance.store.bundle import search_path_for_others
from appliance.tools.sources.config import McpConfig
from appliance.tools.sources.redaction import without_secrets

_NOT_STREAMABLE = {400, 404, 405}  # by the protocol's rule for finding a server of the older kind
MAX_EVENT_BYTES = 64 << 20  # the SDK's own limit is less than one photo
PING_SECONDS = 5
LISTEN_AGAIN_SECONDS = 30


class Connection:
    """One attempt."""

    client: mcp.Client  # once it is open

    def __init__(self, config: McpConfig) -> None:
        self._config = config
        self._status = 0  # of the latest POST
        self._last_words = ""
        self._relay: threading.Thread | None = None
        self._news = asyncio.Event()
        self._given_up = False

    async def open(self, stack: contextlib.AsyncExitStack) -> None:
        self.client = await self._open(stack)
        tools = self.client.server_capabilities.tools
        if self._is_stateless and tools and tools.list_changed:
            stack.callback(asyncio.create_task(self._listen()).cancel)

    @property
    def _is_stateless(self) -> bool:
        """From this version on there are no sessions or pings, and changes are told only to who listens."""
        return self.client.protocol_version >= "2026-07-28"

    async def tools_change(self) -> bool:
        """Waits until its list of tools has changed. False once the connection has been given up."""
        await self._news.wait()
        self._news.clear()
        return not self._given_up

    def give_up(self) -> None:
        self._given_up = True
        self._news.set()

    async def is_known(self) -> bool:
        """Whether the server still has our session. Many answer 400 when they do not, and not 404."""
        if self._config.url and not self._is_stateless:
            try:
                with contextlib.suppress(TimeoutError):  # it is busy
                    await asyncio.wait_for(self.client.session.send_ping(), PING_SECONDS)
            except mcp.MCPError as error:
                return error.code == mcp.types.METHOD_NOT_FOUND and self._status < 400
        return True

    async def _listen(self) -> None:
        while True:
            with contextlib.suppress(mcp.MCPError, SubscriptionLost):
                async with self.client.listen(tools_list_changed=True) as changes:
                    self._news.set()  # there may have been some while nobody listened
                    async for _ in changes:
                        self._news.set()
            await asyncio.sleep(LISTEN_AGAIN_SECONDS)

    def _client(self, transport: Any) -> mcp.Client:
        async def hear(message: object) -> None:
            if isinstance(message, mcp.types.ToolListChangedNotification):
                self._news.set()

        # A call that ran must not count as failed because its answer strays from its own schema.
        return mcp.Client(transport, message_handler=hear, cache=None, validate_tool_results=False)

    async def _open(self, stack: contextlib.AsyncExitStack) -> mcp.Client:
        config = self._config
        if not config.url:
            # No shell, and only the SDK's short list of variables is inherited: never our keys.
            variables = {"PATH": search_path_for_others()} | config.env
            program, *arguments = config.command
            command = mcp.StdioServerParameters(
                command=program, args=arguments, env=variables, cwd=config.cwd
            )
            transport = stdio_client(command, stack.enter_context(self._standard_error()))
            return await stack.enter_async_context(self._client(transport))
        try:
            http = await stack.enter_async_context(self._http())
            return await stack.enter_async_context(
                self._client(
                    streamable_http_client(config.url, http_client=http, max_sse_event_size=MAX_EVENT_BYTES)
                )
            )
        except Exception:
            if self._status not in _NOT_STREAMABLE:
                raise
        return await stack.enter_async_context(
            self._client(
                sse_client(config.url, httpx_client_factory=self._http, max_sse_event_size=MAX_EVENT_BYTES)
            )
        )

    def _http(self, *_: Any, **__: Any) -> httpx2.AsyncClient:
        async def note(response: httpx2.Response) -> None:
            if response.request.method == "POST":
                self._status = response.status_code

        return httpx2.AsyncClient(
            headers=self._config.headers, timeout=None, trust_env=False, event_hooks={"response": [note]}
        )

    def _standard_error(self) -> TextIO:
        """The program's goes on to ours. Its last line is usually why it ended."""
        reading, writing = os.pipe()

        def relay() -> None:
            with os.fdopen(reading, encoding="utf-8", errors="replace") as lines:
                for line in iter(lambda: lines.readline(4096), ""):
                    self._last_words = line.strip() or self._last_words
                    with contextlib.suppress(OSError, ValueError, AttributeError):
                        sys.stderr.write(line)

        self._relay = threading.Thread(target=relay, name="mcp", daemon=True)
        self._relay.start()
        return os.fdopen(writing, "w", encoding="utf-8")

    def explain(self, error: BaseException) -> str:
        """Blocks for a moment. It leaves out the url's path, which may hold a key."""
        config = self._config
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        if isinstance(error, TimeoutError):
            return "it did not answer in time."
        said = without_secrets(" ".join(str(error).split()), config)[:160].rstrip(".") or type(error).__name__
        if config.url:
            place = httpx2.URL(config.url).netloc.decode()
            status = error.response.status_code if isinstance(error, httpx2.HTTPStatusError) else self._status
            if isinstance(error, httpx2.ConnectError):
                return f"cannot connect to {place}: {said}. Is it running?"
            if status in (401, 403):
                return f"{place} refused access ({status}). Check its `headers`."
            if status >= 300:
                return f"{place} answered {status}. Check its `url`."
            return f"{place} does not answer as an MCP server does: {said}."
        if config.cwd and not Path(config.cwd).is_dir():
            return f"its `cwd`, {config.cwd}, is not a folder."
        if isinstance(error, FileNotFoundError):
            return f"there is no program {config.command[0]}. Install it, or give its full path."
        if isinstance(error, OSError):
            return f"{config.command[0]} cannot be started: {error.strerror or said}."
        if isinstance(error, mcp.MCPError) and error.code != mcp.types.CONNECTION_CLOSED:
            return f"it answered with an error: {said}."
        if self._relay:
            self._relay.join(1)
        return f"{config.command[0]} ended" + (
            f", saying: {without_secrets(self._last_words, config)[:200]}" if self._last_words else "."
        )
