"""Answers in place of a worker that could not be built, so that callers hear why and none waits for ever."""

import os
import signal
import threading
import time

import msgspec
from litestar.types import ASGIApp, Receive, Scope, Send

from appliance.api.app import error_shape
from appliance.api.http.routes import is_local
from appliance.api.http.unread import draining
from appliance.api.status import Health
from appliance.service.problems import Problem
from appliance.store.home import Home
from appliance.system.processes import PipeEnd

RETRY_SECONDS = 60.0
LOOK_SECONDS = 0.5
_FOR_OTHERS = "The server cannot start. Its log says why."


def edits(home: Home) -> list[int]:
    return [p.stat().st_mtime_ns if p.exists() else 0 for p in (home.catalogue, home.tools)]


def _wait_for_next_try(home: Home, seen: list[int], supervisor: PipeEnd) -> None:
    deadline = time.monotonic() + RETRY_SECONDS
    while time.monotonic() < deadline and edits(home) == seen:
        if supervisor.poll(LOOK_SECONDS):
            signal.raise_signal(signal.SIGTERM)
            return
    os._exit(1)  # the supervisor starts another worker


def stand_in(cause: str, home: Home, seen: list[int], supervisor: PipeEnd) -> ASGIApp:
    """Until the owner's files differ from what was `seen` before the failure, or a minute has passed."""

    async def answer(scope: Scope, receive: Receive, send: Send) -> None:
        if "path" not in scope:  # the lifespan
            return
        receive, send = draining(scope, receive, send)
        said = f"The server cannot start. {cause}" if is_local(scope) else _FOR_OTHERS
        body = error_shape(scope["path"])(Problem(503, "server_error", "server_error", said))
        if scope["path"].endswith("/health"):
            body = msgspec.to_builtins(Health("error", said))
        headers = [(b"content-type", b"application/json; charset=utf-8"), (b"retry-after", b"5")]
        await send({"type": "http.response.start", "status": 503, "headers": headers})
        await send({"type": "http.response.body", "body": msgspec.json.encode(body), "more_body": False})

    threading.Thread(target=_wait_for_next_try, args=(home, seen, supervisor), daemon=True).start()
    return answer
