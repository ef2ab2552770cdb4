"""A loopback server that speaks the Hugging Face hub's protocol, badly on request."""

import hashlib
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote

COMMIT = "c0ffee" + "0" * 34


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        hub, path = self.server, unquote(self.path.partition("?")[0])
        hub.requests.append((path, self.headers.get("range")))
        repo, _, name = path.removeprefix("/").partition(f"/resolve/{COMMIT}/")
        if refusals := next((left for part, left in hub.refusals.items() if part in path and left), None):
            self._start(429, 0, **refusals.pop())
        elif path == "/api/models":
            self._search(parse_qs(self.path.partition("?")[2])["search"][0])
        elif path.startswith("/api/models/"):
            self._describe(path.removeprefix("/api/models/"))
        elif name in hub.repos.get(repo, {}):
            self._start(302, 0, location=f"/storage/{repo}/{name}")
        elif path.startswith("/storage/"):
            owner, repo, name = path.removeprefix("/storage/").split("/", 2)
            self._send_file(hub.repos[f"{owner}/{repo}"][name], name)
        else:
            self._start(404, 0)

    def _start(self, status, length, **headers):
        self.send_response(status)
        for name, value in (headers | {"content-length": length}).items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()

    def _search(self, words):
        found = [repo for repo in self.server.repos if words.lower() in repo.lower()]
        body = json.dumps([{"id": repo, "downloads": 1234} for repo in found]).encode()
        self._start(200, len(body), content_type="application/json")
        self.wfile.write(body)

    def _describe(self, repo):
        if repo not in self.server.repos:
            self._start(404, 0, x_error_code="RepoNotFound")
            return
        siblings = [
            {
                "rfilename": name,
                "lfs": {"size": len(data), "sha256": hashlib.sha256(data).hexdigest(), "pointerSize": 1},
            }
            for name, data in self.server.repos[repo].items()
        ]
        body = json.dumps({"id": repo, "sha": COMMIT, "siblings": siblings}).encode()
        self._start(200, len(body), content_type="application/json")
        self.wfile.write(body)

    def _send_file(self, data, name):
        hub = self.server
        start = 0 if hub.ignores_range else int(self.headers.get("range", "bytes=0-")[6:-1])
        data = (bytes(len(data)) if name in hub.corrupts else data)[start:]
        self._start(206 if start else 200, len(data))
        data = data[: min(hub.drops_after, hub.bytes_left)]
        hub.bytes_left -= len(data)
        self.wfile.write(data[: len(data) // 2])
        hub.flowing.wait()
        self.wfile.write(data[len(data) // 2 :])

    def log_message(self, *_):
        pass


class Hub(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.repos, self.requests, self.corrupts = {}, [], set()
        self.drops_after = self.bytes_left = 10**12
        self.ignores_range = False
        self.refusals = {}  # by a part of the path: the headers of each 429 that is still to be sent
        self.flowing = threading.Event()  # cleared, it stalls half way
        self.flowing.set()
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def handle_error(self, *_):
        """Clients hang up on purpose."""

    def __exit__(self, *_):
        self.flowing.set()
        self.shutdown()
        self.server_close()
