import asyncio
import contextlib
import os
import ssl
import sys

import pytest

from appliance.service.lan.certificates import certificate_for
from appliance.service.lan.relay import Peer, Relay
from appliance.service.lan.sharing import RELAY_ADDRESS
from appliance.service.lan.sockets import bind


@pytest.mark.wine
@pytest.mark.anyio
async def test_the_server_can_tell_who_is_relayed_and_a_connection_outlives_the_listener():
    accepted = asyncio.Queue()
    async with await asyncio.start_server(lambda *ends: accepted.put_nowait(ends), "127.0.0.1", 0) as server:
        relay = Relay(server.sockets[0].getsockname(), RELAY_ADDRESS, max_each=1)
        address = (listener := bind("127.0.0.1", 0)).getsockname()
        listening = await relay.listen(listener, 8)
        answers, requests = await asyncio.open_connection(*address)
        requests.write(b"?")
        reader, writer = await accepted.get()
        assert await reader.read(1) == b"?"
        host, port = writer.get_extra_info("peername")
        assert (host, relay.peer_at(host, port)) == (RELAY_ADDRESS, Peer("127.0.0.1", "127.0.0.1"))

        one_too_many, its_writer = await asyncio.open_connection(*address)
        assert await one_too_many.read() == b""
        its_writer.close()

        listening.close()
        with pytest.raises(ConnectionRefusedError):
            await asyncio.open_connection(*address)
        if sys.platform != "win32":  # Windows may keep the port until its connections have ended
            with bind(*address) as again:
                again.listen()
        writer.write(b"the rest")
        writer.close()
        assert await answers.read() == b"the rest"
        requests.close()
        await relay.close()
        assert relay.peer_at(host, port) is None


@pytest.mark.wine
@pytest.mark.anyio
@pytest.mark.parametrize("is_encrypted", [True, False])
async def test_one_port_streams_with_and_without_tls_and_passes_on_a_hang_up(home, is_encrypted):
    certificate, _ = certificate_for(home, "127.0.0.1")
    trust = ssl.create_default_context(cadata=certificate.authority_file) if is_encrypted else None
    accepted, upload = asyncio.Queue(), b"POST" + os.urandom(1 << 20)

    async def context(_called):
        return certificate.context

    async with await asyncio.start_server(lambda *ends: accepted.put_nowait(ends), "127.0.0.1", 0) as server:
        relay = Relay((None, server.sockets[0].getsockname()[1]), tls=context)
        address = (listener := bind("127.0.0.1", 0)).getsockname()
        listening = await relay.listen(listener, 8)
        answers, requests = await asyncio.open_connection(*address, ssl=trust)
        requests.write(upload)
        reader, writer = await accepted.get()
        assert await reader.readexactly(len(upload)) == upload
        assert relay.peer_at(*writer.get_extra_info("peername")).is_decrypted == is_encrypted
        for piece in (b"one", b"two"):
            writer.write(piece)
            assert await answers.readexactly(3) == piece
        requests.transport.abort()
        assert await reader.read() == b""
        writer.close()
        listening.close()
        await relay.close()


@pytest.mark.anyio
@pytest.mark.parametrize("sent", [b"", b"\x16", b"\x16 is not a handshake"])
async def test_a_greeting_that_stalls_or_is_broken_gives_up_its_place(home, monkeypatch, sent):
    async def context(called):
        return certificate_for(home, called)[0].context

    monkeypatch.setattr("appliance.service.lan.relay.GREETING_SECONDS", 0.05)
    relay = Relay(("127.0.0.1", 0), max_each=1, tls=context)
    address = (listener := bind("127.0.0.1", 0)).getsockname()
    async with await relay.listen(listener, 8):
        answers, requests = await asyncio.open_connection(*address)
        requests.write(sent)
        with contextlib.suppress(ConnectionResetError):
            await answers.read()
        requests.close()
        assert not relay._counts
