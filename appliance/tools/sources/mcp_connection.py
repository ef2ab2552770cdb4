"""Opens a connection to an MCP server, and says in plain words why that failed."""

import contextlib
import os
import sys
import threading
from pathlib import Path
from typing import Any, TextIO

import httpx2
import mcp
from mcp.client.sse import sse_client
from mcp.client.stdio import stdio_client
from mcp.client.streamable_http import streamable_http_client

from appliance.store.bundle import search_path_for_others
from appliance.tools.sources.config import McpConfig

_NOT_STREAMABLE = {400, 404, 405}  # by the protocol's rule for finding a server of the older kind


class Connection:
    """One attempt."""

    def __init__(self, config: McpConfig) -> None:
        self._config = config
        self._status = 0  # of the latest POST
        self._last_words = ""
        self._relay: threading.Thread | None = None

    async def open(self, stack: contextlib.AsyncExitStack) -> mcp.Client:
        config = self._config
        if not config.url:
            # No shell, and only the SDK's short list of variables is inherited: never our keys.
            variables = {"PATH": search_path_for_others()} | config.env
            program, *arguments = config.command
            command = mcp.StdioServerParameters(
                command=program, args=arguments, env=variables, cwd=config.cwd
            )
            transport = stdio_client(command, stack.enter_context(self._standard_error()))
            return await stack.enter_async_context(mcp.Client(transport))
        try:
            http = await stack.enter_async_context(self._http())
            return await stack.enter_async_context(
                mcp.Client(streamable_http_client(config.url, http_client=http))
            )
        except Exception:
            if self._status not in _NOT_STREAMABLE:
                raise
        return await stack.enter_async_context(
            mcp.Client(sse_client(config.url, httpx_client_factory=self._http))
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
        said = " ".join(str(error).split())[:160].rstrip(".") or type(error).__name__
        if config.url:
            place = httpx2.URL(config.url).netloc.decode()
            status = error.response.status_code if isinstance(error, httpx2.HTTPStatusError) else self._status
            if isinstance(error, httpx2.ConnectError):
                return f"cannot connect to {place}: {said}. Is it running?"
            if status in (401, 403):
                return f"{place} refused access ({status}). Check its `headers` in tools.toml."
            if status >= 300:
                return f"{place} answered {status}. Check its `url` in tools.toml."
            return f"{place} does not answer as an MCP server does: {said}."
        if config.cwd and not Path(config.cwd).is_dir():
            return f"its `cwd`, {config.cwd}, is not a folder."
        if isinstance(error, FileNotFoundError):
            return (
                f"there is no program {config.command[0]}. Install it, or give its full path in tools.toml."
            )
        if isinstance(error, OSError):
            return f"{config.command[0]} cannot be started: {error.strerror or said}."
        if isinstance(error, mcp.MCPError) and error.code != mcp.types.CONNECTION_CLOSED:
            return f"it answered with an error: {said}."
        if self._relay:
            self._relay.join(1)
        return f"{config.command[0]} ended" + (
            f", saying: {self._last_words[:200]}" if self._last_words else "."
        )
