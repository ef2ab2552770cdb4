"""Runs Granian, which keeps one worker alive. This process stays small: it loads no engine."""

import contextlib
import multiprocessing
import threading
import time
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection
from typing import Any

from granian.constants import HTTPModes, Interfaces, SSLProtocols
from granian.server.mp import MPServer

from appliance.api.launch import Launch
from appliance.api.network import tls_files
from appliance.errors import ApplianceError

GRACE_SECONDS = 10
RESPAWN_SECONDS = 0.5
MOST_FIRST_CRASHES = 3


class _Supervisor(MPServer):
    """Granian gives up when a worker dies twice in five seconds. A server that has worked should not."""

    pipe: Connection
    has_served = False
    _respawns = 0

    def _respawn_workers(self, *arguments: Any, **options: Any) -> None:
        self._respawns += 1
        time.sleep(RESPAWN_SECONDS)
        super()._respawn_workers(*arguments, **options)
        if self.has_served or self._respawns <= MOST_FIRST_CRASHES:
            self.respawned_wrks.clear()

    def _stop_workers(self) -> None:
        for worker in self.wrks:
            worker.interrupt_by_parent = True
            self.pipe.send("stop")
            worker.inner.join(GRACE_SECONDS)
        super()._stop_workers()  # type: ignore[no-untyped-call]


def _load_worker(launch: Launch, supervisor: Connection) -> Any:
    from appliance.api.worker import build_worker

    return build_worker(launch, supervisor)


def supervise(
    launch: Launch, on_ready: Callable[[list[str]], None], until: Callable[[], object] | None = None
) -> None:
    """Serve until interrupted, or until `until` returns. `on_ready` is called once, from another thread."""
    # The only way on Windows, so the one that is tested.
    multiprocessing.set_start_method("spawn", force=True)
    certificate, key = tls_files(launch)
    server = _Supervisor(
        "appliance",
        address=launch.settings.host,
        port=launch.settings.port,
        interface=Interfaces.ASGI,
        http=HTTPModes.http1,
        websockets=False,
        respawn_failed_workers=True,
        workers_kill_timeout=1,
        log_enabled=False,
        ssl_cert=certificate,
        ssl_key=key,
        ssl_protocol_min=SSLProtocols.tls12,
    )
    server.pipe, workers_end = multiprocessing.Pipe()
    failures: list[str] = []

    def listen() -> None:
        first = server.pipe.recv()
        if not first.ready:
            failures.extend(first.lines)
            return
        server.has_served = True
        on_ready(first.lines)
        while True:  # a restarted worker whose model cannot load stays up, to say so
            server.pipe.recv()

    def stop_after(wait: Callable[[], object]) -> None:
        with contextlib.suppress(EOFError, OSError):  # the pipe closes as this process ends
            wait()
        server.signal_handler_interrupt()  # type: ignore[no-untyped-call]

    for wait in filter(None, (listen, until)):
        threading.Thread(target=stop_after, args=(wait,), daemon=True).start()
    try:
        server.serve(target_loader=partial(_load_worker, launch, workers_end), wrap_loader=False)
    except SystemExit:
        if not server.interrupt_signal:
            failures.append(f"The engine keeps crashing. The logs are in {launch.home.log.parent}.")
    if failures:
        raise ApplianceError(failures[0])
