"""A SOCKS 5 proxy on loopback. Whatever host is asked for, it connects to one port of loopback."""

import select
import socket
import socketserver
import threading


class _Handler(socketserver.StreamRequestHandler):
    rbufsize = 0

    def handle(self):
        self.rfile.read(self.rfile.read(2)[1])
        self.wfile.write(self.server.greeting)
        assert self.rfile.read(4) == b"\5\1\0\3"  # connect, to a name that is ours to look up
        self.server.hosts.append(self.rfile.read(self.rfile.read(1)[0]).decode())
        self.rfile.read(2)
        with socket.create_connection(("127.0.0.1", self.server.target)) as target:
            self.wfile.write(b"\5\0\0\1" + bytes(6))
            other = {target: self.request, self.request: target}
            while data := (ready := select.select([*other], [], [])[0][0]).recv(1 << 16):
                other[ready].sendall(data)


class SocksProxy(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, target):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.target, self.hosts, self.greeting = target, [], b"\5\0"
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def variables(self, scheme):
        """In both cases, to hide the machine's own."""
        url = f"{scheme}://127.0.0.1:{self.server_address[1]}/"
        values = {"all_proxy": url, "http_proxy": url, "https_proxy": url, "no_proxy": ""}
        return values | {name.upper(): value for name, value in values.items()}

    def handle_error(self, *_):
        """Clients hang up on a wrong greeting."""

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
