"""A real MCP server, from the official SDK, whose list of tools grows."""

from mcp.server import MCPServer
from mcp.server.mcpserver import Context

server = MCPServer("plant", log_level="ERROR")


@server.tool()
async def grow(context: Context) -> str:
    """Add a tool."""
    server.add_tool(lambda: "Green.", name="leaf")
    await context.notify_tools_changed()
    return "Grown."


if __name__ == "__main__":
    server.run()
