"""A real device that is not the host: this PC's CPU, lent by `appliance worker` on loopback."""

import socket
import subprocess
import threading
from contextlib import contextmanager, suppress

import psutil

from tests.support.server import COMMAND, environment, wait_until


@contextmanager
def lent_cpu():
    """Yields its endpoint. Free all that uses it first: llama.cpp aborts when a worker is gone."""
    command = [*COMMAND, "worker", "--port", "0", "--threads", "1", "--device", "CPU"]
    with subprocess.Popen(command, env=environment(), stdout=subprocess.PIPE, text=True) as process:
        parent = psutil.Process(process.pid)
        try:
            endpoint = process.stdout.readline().split()[-1]
            # On Windows, a virtual environment's Python starts the real one.
            wait_until(lambda: any(each.net_connections() for each in (parent, *parent.children())))
            yield endpoint
        finally:
            for each in (*parent.children(), parent):
                each.kill()


class CountingRelay:
    """Stands before a worker, and counts the bytes that it sends back."""

    def __init__(self, endpoint):
        host, port = endpoint.split(":")
        self.received = 0
        self._worker, self._listener = (host, int(port)), socket.create_server(("127.0.0.1", 0))
        self.endpoint = f"127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                ends = self._listener.accept()[0], socket.create_connection(self._worker)
                for end in ends:
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                for source, target in (ends, ends[::-1]):
                    arguments = source, target, source is ends[1]
                    threading.Thread(target=self._forward, args=arguments, daemon=True).start()

    def _forward(self, source, target, counted):
        with suppress(OSError):
            while data := source.recv(1 << 20):
                if counted:
                    self.received += len(data)
                target.sendall(data)
        with source, suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)

    def close(self):
        self._listener.close()
