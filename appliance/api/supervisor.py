"""Runs Granian, which keeps one worker alive. This process stays small: it loads no engine."""

import contextlib
import multiprocessing
import threading
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection
from typing import Any

from granian import Granian
from granian.constants import HTTPModes, Interfaces, SSLProtocols

from appliance.api.launch import Launch
from appliance.api.network import tls_files
from appliance.errors import ApplianceError

GRACE_SECONDS = 5


def _load_worker(launch: Launch, supervisor: Connection) -> Any:
    from appliance.api.worker import build_worker

    return build_worker(launch, supervisor)


def supervise(
    launch: Launch, on_ready: Callable[[list[str]], None], until: Callable[[], object] | None = None
) -> None:
    """Serve until interrupted, or until `until` returns. `on_ready` is called once, from another thread."""
    multiprocessing.set_start_method(
        "spawn", force=True
    )  # the only way on Windows, so the one that is tested
    certificate, key = tls_files(launch)
    server = Granian(
        "appliance",
        address=launch.settings.host,
        port=launch.settings.port,
        interface=Interfaces.ASGI,
        http=HTTPModes.http1,
        websockets=False,
        respawn_failed_workers=True,
        workers_kill_timeout=GRACE_SECONDS,
        log_enabled=False,
        ssl_cert=certificate,
        ssl_key=key,
        ssl_protocol_min=SSLProtocols.tls12,
    )
    reports, reporter = multiprocessing.Pipe(duplex=False)
    failures: list[str] = []

    def listen() -> None:
        first = reports.recv()
        if not first.ready:
            failures.extend(first.lines)
            return
        on_ready(first.lines)
        while True:  # a restarted worker whose model cannot load stays up, to say so
            reports.recv()

    def stop_after(wait: Callable[[], object]) -> None:
        with contextlib.suppress(EOFError, OSError):  # the pipe closes as this process ends
            wait()
        server.signal_handler_interrupt()  # type: ignore[no-untyped-call]

    for wait in filter(None, (listen, until)):
        threading.Thread(target=stop_after, args=(wait,), daemon=True).start()
    try:
        server.serve(target_loader=partial(_load_worker, launch, reporter), wrap_loader=False)
    except SystemExit:
        if not server.interrupt_signal:
            failures.append(f"The engine keeps crashing. The logs are in {launch.home.log.parent}.")
    if failures:
        raise ApplianceError(failures[0])
