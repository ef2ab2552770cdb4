"""An MCP server over HTTP that answers as it is told to, faults included, which no SDK would let it do."""

import base64
import json
import queue
import secrets

from tests.support.peers.image_endpoint import Handler, Loopback


def text(words):
    return {"type": "text", "text": words}


def media(kind, data, media_type):
    return {"type": kind, "data": base64.b64encode(data).decode(), "mimeType": media_type}


def blob(uri, data):
    return {"type": "resource", "resource": {"uri": uri, "blob": base64.b64encode(data).decode()}}


def listed(name, reads=True):
    schema = {"type": "object", "properties": {"what": {"type": "string"}, "count": {"type": "integer"}}}
    return {
        "name": name,
        "description": "A mock.",
        "inputSchema": schema,
        "annotations": {"readOnlyHint": reads},
    }


class _Speaking(Handler):
    def do_POST(self):
        server, request = self.server, self.fields()
        method, parameters = request.get("method"), request.get("params") or {}
        server.headers = self.headers
        if method == "tools/call" and server.acts_then_forgets:
            server.calls.append(parameters)
            server.forget()
        if method != "initialize" and self.headers.get("mcp-session-id") != server.session:
            error = {"code": -32000, "message": "No such session"}
            return self.answer({"jsonrpc": "2.0", "id": None, "error": error}, server.unknown_status)
        if "id" not in request:
            return self.answer(b"", 202)
        result = server.result_of(method, parameters)
        answer = result if "error" in result else {"result": result}
        event = f"event: message\ndata: {json.dumps({'jsonrpc': '2.0', 'id': request['id']} | answer)}\n\n"
        return self.answer(
            event.encode(), 200, {"mcp-session-id": server.session, "content-type": "text/event-stream"}
        )

    def do_GET(self):
        self.server.listeners.append(news := queue.Queue())
        self.send_response(200)
        self.send_header("content-type", "text/event-stream")
        self.end_headers()
        for method in iter(news.get, None):
            self.wfile.write(
                f"event: message\ndata: {json.dumps({'jsonrpc': '2.0', 'method': method})}\n\n".encode()
            )


class McpDouble(Loopback):
    """Every call gets `result`. `pages` gives a page of tools for a cursor."""

    def __init__(self):
        super().__init__(_Speaking)
        self.url += "/mcp"
        self.pages = lambda _cursor: {"tools": [listed("read"), listed("wipe", reads=False)]}
        self.result = {"content": [text("Hello from the mock.")]}
        self.calls, self.listeners, self.starts = [], [], 0
        self.unknown_status, self.acts_then_forgets = 404, False
        self.forget()

    def forget(self):
        self.session = secrets.token_hex(8)

    def announce(self, method):
        for news in self.listeners:
            news.put(method)

    def result_of(self, method, parameters):
        if method == "initialize":
            self.starts += 1
            about = {
                "capabilities": {"tools": {"listChanged": True}},
                "serverInfo": {"name": "mock", "version": "1"},
            }
            return {"protocolVersion": "2025-06-18"} | about
        if method == "tools/call":
            self.calls.append(parameters)
            return self.result
        return self.pages(parameters.get("cursor")) if method == "tools/list" else {}

    def __exit__(self, *details):
        self.announce(None)
        super().__exit__(*details)
