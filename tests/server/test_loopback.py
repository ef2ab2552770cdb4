import errno
import socket
from contextlib import closing
from urllib.parse import urlsplit

import httpx2
import pytest

from appliance.server import loopback
from appliance.service.lan import sockets
from tests.support.server import HELLO


def over_ipv6(server):
    return httpx2.Client(
        base_url=server.url.replace("127.0.0.1", "[::1]"), headers=server.http.headers, timeout=60
    )


def test_localhost_works_over_ipv6(server):
    with over_ipv6(server) as client:
        body = {"messages": HELLO, "max_tokens": 2, "padding": " " * (2 << 20)}
        assert client.post("/v1/chat/completions", json=body).json()["usage"]["completion_tokens"] == 2
        refused = client.post("/v1/chat/completions", json=body, headers={"authorization": "Bearer wrong"})
        assert refused.status_code == 401
    with socket.socket(socket.AF_INET6) as other, pytest.raises(OSError):
        other.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        other.bind(("::1", urlsplit(server.url).port))


@pytest.mark.wine
@pytest.mark.parametrize(("host", "other"), [("127.0.0.1", "::1"), ("::1", "127.0.0.1")])
def test_bytes_and_hang_ups_pass_both_ways(host, other):
    with sockets.bind(host, 0) as ours:
        ours.listen()
        ours.settimeout(30)
        loopback.serve_other_loopback(ours, 8)
        for client_leaves in (True, False):
            client = socket.create_connection((other, ours.getsockname()[1]), timeout=30)
            accepted = ours.accept()[0]
            accepted.settimeout(30)
            leaving, staying = (client, accepted) if client_leaves else (accepted, client)
            with closing(leaving):
                leaving.sendall(b"last words")
            with staying, staying.makefile("rb") as heard:
                assert heard.read() == b"last words"


def test_it_starts_where_there_is_no_ipv6(monkeypatch):
    def unsupported(*_):
        raise OSError(errno.EAFNOSUPPORT, "Address family not supported")

    with sockets.bind("127.0.0.1", 0) as ours:
        monkeypatch.setattr(sockets, "_bound", unsupported)
        loopback.serve_other_loopback(ours, 8)
        with pytest.raises(OSError):
            socket.create_connection(("::1", ours.getsockname()[1]), timeout=5)
