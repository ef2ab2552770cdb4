import asyncio
import sys

import pytest

from appliance.service.lan.relay import Relay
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
        assert (host, relay.peers) == (RELAY_ADDRESS, {port: "127.0.0.1"})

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
        assert relay.peers == {}
