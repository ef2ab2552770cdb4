"""A way to the server that fails as a sleeping phone's does."""

import socket
import socketserver
import threading
from contextlib import suppress
from urllib.parse import urlsplit


class _Connection(socketserver.BaseRequestHandler):
    def handle(self):
        if self.server.is_up:
            with socket.create_connection(self.server.target) as upstream:
                self.server.pairs.append((self.request, upstream))
                threading.Thread(target=self._copy, args=[upstream, self.request], daemon=True).start()
                self._copy(self.request, upstream)

    @staticmethod
    def _copy(source, target):
        with suppress(OSError):
            while piece := source.recv(65536):
                target.sendall(piece)


class Wifi(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, server_url):
        super().__init__(("127.0.0.1", 0), _Connection)
        self.url = f"http://127.0.0.1:{self.server_address[1]}"
        self.target = ("127.0.0.1", urlsplit(server_url).port)
        self.is_up, self.pairs = True, []
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def drop(self, *, unnoticed=False):
        """Ends every connection. If `unnoticed`, only the server learns of it."""
        for browsers, servers in self.pairs:
            for end in [servers] if unnoticed else [servers, browsers]:
                with suppress(OSError):
                    end.shutdown(socket.SHUT_RDWR)

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
