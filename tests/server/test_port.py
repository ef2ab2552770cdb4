import socket
from urllib.parse import urlsplit

import pytest

from appliance.errors import ApplianceError
from appliance.service.lan import sockets
from appliance.service.lan.sockets import bind


@pytest.mark.thorough
def test_no_other_program_can_share_the_servers_port(server):
    with socket.socket() as other, pytest.raises(OSError):
        for option in ("SO_REUSEADDR", "SO_REUSEPORT"):
            if hasattr(socket, option):
                other.setsockopt(socket.SOL_SOCKET, getattr(socket, option), 1)
        other.bind(("127.0.0.1", urlsplit(server.url).port))
    assert server.http.get("/health").is_success


@pytest.mark.windows
@pytest.mark.wine
def test_windows_is_asked_for_exclusive_use():
    with bind("127.0.0.1", 0) as ours:
        assert ours.getsockopt(socket.SOL_SOCKET, socket.SO_EXCLUSIVEADDRUSE)
        assert not ours.getsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR)


@pytest.mark.windows
def test_where_windows_refuses_the_port(monkeypatch):
    refused, bound = {socket.SO_EXCLUSIVEADDRUSE}, sockets._bound

    def refusing(family, address, option):
        if option in refused:
            raise OSError(0, "forbidden", None, 10013)
        return bound(family, address, option)

    monkeypatch.setattr(sockets, "_bound", refusing)
    with bind("127.0.0.1", 0) as ours:
        assert not ours.getsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR)
    refused.add(None)
    with pytest.raises(ApplianceError, match="Windows has reserved"):
        bind("127.0.0.1", 0)


@pytest.mark.parametrize(("theirs", "ours"), [("0.0.0.0", "127.0.0.1"), ("127.0.0.1", "0.0.0.0")])
def test_another_programs_listener_is_noticed(theirs, ours):
    with socket.create_server((theirs, 0)) as other, pytest.raises(ApplianceError, match="already in use"):
        bind(ours, other.getsockname()[1])


def test_a_port_is_free_as_soon_as_its_server_has_ended():
    with bind("127.0.0.1", 0) as listener:
        listener.listen()
        with socket.create_connection(address := listener.getsockname()):
            listener.accept()[0].close()  # the side that closes first is left waiting
    with bind(*address) as again:
        assert again.getsockname() == address
