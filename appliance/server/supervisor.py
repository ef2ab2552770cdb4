"""Runs Granian, which keeps one worker alive. This process stays small: it loads no engine."""

import contextlib
import multiprocessing
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any, cast

from granian.constants import HTTPModes, Interfaces, SSLProtocols
from granian.net import SocketHolder  # type: ignore[attr-defined]
from granian.server.mp import MPServer

from appliance.errors import ApplianceError
from appliance.server.logs import log_error
from appliance.server.loopback import serve_other_loopback
from appliance.server.notices import HANDED_OVER, Notice
from appliance.server.port_checks import tls_files
from appliance.service.startup import Startup
from appliance.store.home import Home
from appliance.system import processes, streams
from appliance.system.processes import PipeEnd

GRACE_SECONDS = 10
RESPAWN_SECONDS = 0.5
MAX_FIRST_CRASHES = 3


class _Interruptible(threading.Event):
    """On Windows, Ctrl-C is not heard until a wait ends."""

    def wait(self, timeout: float | None = None) -> bool:
        while not super().wait(timeout or 0.2):
            if timeout:
                return False
        return True


class _Supervisor(MPServer):
    """Granian gives up when a worker dies twice in five seconds. A server that has worked should not."""

    home: Home
    pipe: PipeEnd
    listener: socket.socket
    state: list[bytes]  # the next worker is started with a copy
    has_all_state: threading.Event
    has_served = False
    _respawns = 0

    def _init_shared_socket(self) -> None:
        """Granian's own socket would let any other program share the port."""
        self.listener.listen(self.backlog)
        serve_other_loopback(self.listener, self.backlog)
        holder: Any = None  # on Windows, the worker makes its own
        if sys.platform != "win32":
            rest = (False, self.backlog) if sys.platform == "linux" else (False,)
            holder = cast(Any, SocketHolder)(self.listener.fileno(), *rest)
        self._sso, self._shd = self.listener, holder

    def _respawn_workers(self, *arguments: Any, **options: Any) -> None:
        if self.wrks[0].inner.exitcode == HANDED_OVER:
            self.has_all_state.wait(GRACE_SECONDS)
        else:
            self._respawns += 1
            log_error(
                self.home, f"The worker ended with code {self.wrks[0].inner.exitcode}. Starting another."
            )
            time.sleep(RESPAWN_SECONDS)
        super()._respawn_workers(*arguments, **options)
        self.state.clear()
        self.has_all_state.clear()
        if self.has_served or self._respawns <= MAX_FIRST_CRASHES:
            self.respawned_wrks.clear()

    def _stop_workers(self) -> None:
        for worker in self.wrks:
            worker.interrupt_by_parent = True
            self.pipe.send(Notice.STOP)
            worker.inner.join(GRACE_SECONDS)
        super()._stop_workers()  # type: ignore[no-untyped-call]


def _load_worker(launch: Startup, supervisor: PipeEnd, state: list[bytes]) -> Any:
    from appliance.server.worker import build_worker

    return build_worker(launch, supervisor, state)


def supervise(
    launch: Startup,
    listener: socket.socket,
    *,
    on_listening: Callable[[], None] = lambda: None,
    on_ready: Callable[[list[str]], None] = lambda _notes: None,
    until_input_closes: bool = False,
) -> None:
    """Serve on this bound socket until interrupted. Each callback is called once, from another thread."""
    # On Windows, a Python cannot start while another process reads the pipe that is its standard input.
    parents_pipe = os.dup(0) if until_input_closes else None
    streams.redirect(0)
    # About 50 µs. Else the engine's threads spin a hundred times as long for one that has lost its core.
    os.environ.setdefault("GOMP_SPINCOUNT", "3000")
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
    server.listener, server.main_loop_interrupt = listener, _Interruptible()
    server.home = launch.home
    server.pipe, workers_end = multiprocessing.Pipe()
    server.state, server.has_all_state = [], threading.Event()
    stop: Callable[[], None] = server.signal_handler_interrupt
    failures: list[str] = []

    def listen() -> None:
        has_listened = False
        while (message := server.pipe.recv()) is not Notice.STOP:
            if message is Notice.LISTENING:
                if not has_listened:
                    on_listening()
                has_listened = True
            elif message is Notice.HANDED_OVER:
                server.has_all_state.set()
            elif isinstance(message, bytes):
                server.state.append(message)
            elif server.has_served:  # a restarted worker whose model cannot load stays up, to say so
                continue
            elif message.ready:
                server.has_served = True
                on_ready(message.lines)
            else:
                failures.extend(message.lines)
                return

    def stop_after(wait: Callable[[], object]) -> None:
        with contextlib.suppress(EOFError, OSError):  # the pipe closes as this process ends
            wait()
        stop()

    for wait in (listen, *([] if parents_pipe is None else [partial(os.read, parents_pipe, 1)])):
        threading.Thread(target=stop_after, args=(wait,), daemon=True).start()
    processes.when_session_ends(stop)
    if sys.platform != "win32":  # Granian would take a hang-up as the order to restart its worker
        server.on_startup(partial(signal.signal, signal.SIGHUP, signal.getsignal(signal.SIGHUP)))
    try:
        server.serve(
            target_loader=partial(_load_worker, launch, workers_end, server.state), wrap_loader=False
        )
    except SystemExit:
        if not server.interrupt_signal:
            failures.append(f"The engine keeps crashing. The logs are in {launch.home.log.parent}.")
    if failures:
        raise ApplianceError(failures[0])
