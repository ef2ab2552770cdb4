"""A loopback server that speaks OpenAI's image API."""

import base64
import io
import json
import threading
from email import message_from_bytes, policy
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from PIL import Image


class Request(NamedTuple):
    path: str
    headers: dict
    fields: dict  # a file field holds a list of bytes


def plain_png(size=(64, 64)):
    Image.new("RGB", size, "teal").save(file := io.BytesIO(), "PNG")
    return file.getvalue()


class Handler(BaseHTTPRequestHandler):
    def fields(self):
        body, kind = self.rfile.read(int(self.headers["content-length"])), self.headers["content-type"]
        if not kind.startswith("multipart/"):
            return json.loads(body)
        form = message_from_bytes(f"content-type: {kind}\r\n\r\n".encode() + body, policy=policy.HTTP)
        fields = {}
        for part in form.iter_parts():
            name = part.get_param("name", header="content-disposition")
            content = part.get_payload(decode=True)
            if part.get_filename():
                fields.setdefault(name, []).append(content)
                self.filename = part.get_filename()
            else:
                fields[name] = content.decode()
        return fields

    def answer(self, content, status=200, headers=()):
        body = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        if body is not content:
            self.send_header("content-type", "application/json")
        for name, value in {**dict(headers), "content-length": len(body)}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class Loopback(ThreadingHTTPServer):
    def __init__(self, handler):
        super().__init__(("127.0.0.1", 0), handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.flowing = threading.Event()  # cleared, jobs stall
        self.flowing.set()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()
        return self

    def handle_error(self, *_):
        """Clients hang up on purpose."""

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
        self.flowing.set()


class _Images(Handler):
    def _note(self, fields):
        headers = {name.lower(): value for name, value in self.headers.items()}
        self.server.requests.append(Request(self.path, headers, fields))

    def do_POST(self):
        self._note(fields := self.fields())
        self.server.flowing.wait()
        if self.path not in ("/v1/images/generations", "/v1/images/edits"):
            self.answer(b"<html>Not found</html>", 404)
        elif isinstance(made := self.server.respond(fields), bytes):
            self.answer({"created": 0, "data": [{"b64_json": base64.b64encode(made).decode()}]})
        else:
            self.answer(*made)

    def do_GET(self):
        self._note({})
        self.answer(*self.server.files.get(self.path, (b"", 404)))


class ImageEndpoint(Loopback):
    """`respond` returns an image, or a tuple of a body and perhaps a status and headers, as in `files`."""

    def __init__(self):
        super().__init__(_Images)
        self.url += "/v1"
        self.requests, self.files = [], {}
        self.respond = lambda fields: plain_png(tuple(map(int, fields["size"].split("x"))))
