"""A real MCP server, from the official SDK. With a port it speaks HTTP; without, stdio."""

import os
import sys
from pathlib import Path
from typing import Annotated, Literal

import anyio
from mcp.server import MCPServer
from mcp.server.mcpserver.exceptions import ToolError
from mcp.types import ToolAnnotations
from pydantic import Field

server = MCPServer("house", log_level="ERROR")
READS = ToolAnnotations(read_only_hint=True)


@server.tool(annotations=READS)
def temperature(room: Literal["kitchen", "attic"]) -> str:
    """Read a room's thermometer."""
    return f"It is 21 degrees in the {room}."


@server.tool(annotations=READS)
def count(things: set[str], unit: Annotated[str, Field(json_schema_extra={"minLength": "one"})] = "") -> str:
    """Count different things."""  # its schema is malformed on purpose
    return "x " * 50_000 if "many" in things else str(len(things))


@server.tool(annotations=READS)
def environment() -> str:
    """List variables."""
    return " ".join(name for name in os.environ if name.startswith(("APPLIANCE", "HOUSE")))


@server.tool()
def erase_file(path: str) -> str:
    """Erase a file."""  # it says nothing of itself
    Path(path).unlink()
    return "Erased."


@server.tool(annotations=ToolAnnotations(destructive_hint=True))
def erase_recordings() -> str:
    """Erase the camera's recordings."""
    return "Erased."


@server.tool(annotations=READS)
async def misbehave(how: Literal["fail", "hang", "die"]) -> str:
    """Go wrong."""
    if how == "die":
        os._exit(1)
    if how == "hang":
        await anyio.sleep(600)
    raise ToolError("The fuse has blown.")


if __name__ == "__main__":
    if sys.argv[1:]:
        server.run("streamable-http", host="127.0.0.1", port=int(sys.argv[1]))
    else:
        server.run()
