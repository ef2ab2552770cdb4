"""A stream that the server ends says why, whatever it was waiting for."""

import asyncio
import threading

import openai
import pytest

from appliance.api.http.delivery import Reply
from tests.support.random_weights import tiny_models
from tests.support.scripted import ScriptedServer
from tests.support.server import HELLO


def test_a_stream_that_is_stopped_while_a_frame_is_sent_says_why(tmp_path, monkeypatch):
    send, is_held = Reply._send, threading.Event()

    async def holding(reply, to, frames):
        await send(reply, to, frames)
        if b"w2" in frames:
            is_held.set()
            await asyncio.Event().wait()

    monkeypatch.setattr(Reply, "_send", holding)
    with ScriptedServer(tmp_path, tiny_models.path("attention")) as server:
        server.will_say([260, 261, *[262] * 50])
        stream = server.sdk.chat.completions.create(model="default", messages=HELLO, stream=True)
        assert is_held.wait(60)
        (request,) = server.http.get("/admin/status").json()["requests"]
        server._loop.call_soon_threadsafe(server.services.activity.cancel, request["id"])
        with pytest.raises(openai.APIError, match="owner cancelled"):
            list(stream)
