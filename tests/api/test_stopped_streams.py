"""A stream that the server ends says why, whatever it was waiting for."""

import asyncio
import threading

import pytest

from appliance.api.http.delivery import Reply
from tests.support.server import HELLO

STREAMS = {
    "/v1/chat/completions": {"messages": HELLO},
    "/v1/completions": {"prompt": "Hello"},
    "/v1/responses": {"input": "Hello"},
    "/v1/messages": {"messages": HELLO, "max_tokens": 100},
    "/api/chat": {"messages": HELLO},
    "/api/generate": {"prompt": "Hello"},
    "/completion": {"prompt": "Hello"},
    "/v1/audio/speech": {"model": "piper", "input": "Hello. Goodbye.", "stream_format": "sse"},
}


@pytest.mark.thorough
@pytest.mark.parametrize("path", STREAMS)
def test_a_stream_that_is_stopped_while_a_frame_is_sent_says_why(talking, monkeypatch, path):
    send, is_held = Reply._send, threading.Event()

    async def holding(reply, to, frames):
        await send(reply, to, frames)
        if frames and not is_held.is_set():
            is_held.set()
            await asyncio.Event().wait()

    monkeypatch.setattr(Reply, "_send", holding)
    talking.will_say("One two three four five six.")
    with talking.http.stream(
        "POST", path, json={"model": "default", "stream": True} | STREAMS[path]
    ) as stream:
        assert stream.status_code == 200 and is_held.wait(60)
        (request,) = talking.http.get("/admin/status").json()["requests"]
        talking.http.delete(f"/admin/requests/{request['id']}").raise_for_status()
        assert b"owner cancelled" in stream.read()
