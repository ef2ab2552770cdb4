"""A real MCP server whose tools return pictures. It speaks the older SSE transport, on the given port."""

import io
import sys

import PIL.Image
from mcp.server import MCPServer
from mcp.server.mcpserver import Image
from mcp.types import ToolAnnotations

server = MCPServer("camera", log_level="ERROR")


def _picture(side):
    PIL.Image.new("RGB", (side, side), "red").save(file := io.BytesIO(), "PNG")
    return Image(data=file.getvalue(), format="png")


@server.tool(structured_output=False, annotations=ToolAnnotations(read_only_hint=True))
def small():
    return ["The porch.", _picture(128)]


@server.tool(structured_output=False, annotations=ToolAnnotations(read_only_hint=True))
def large():
    return ["The porch.", _picture(1024)]


@server.tool(structured_output=False, annotations=ToolAnnotations(read_only_hint=True))
def broken():
    return ["The porch.", Image(data=b"not a picture", format="png")]


if __name__ == "__main__":
    server.run("sse", host="127.0.0.1", port=int(sys.argv[1]))
