"""The process that holds the API and the engine."""

import asyncio
import contextlib
import faulthandler
import gc
import logging
import logging.handlers
import multiprocessing
import os
import signal
import sys
import threading
from multiprocessing.connection import Connection

from litestar import Litestar

from appliance.api.app import create_app
from appliance.api.launch import Launch, Report
from appliance.api.services import Services
from appliance.engine import heap
from appliance.engine.llama import library
from appliance.errors import ApplianceError

log = logging.getLogger(__name__)

LOG_BYTES = 5 << 20
# The event loop and the engine wait this long for a busy thread, after each system call. Python's is 5 ms.
SWITCH_SECONDS = 0.0005


def _start_logging(launch: Launch) -> None:
    handler = logging.handlers.RotatingFileHandler(
        launch.home.log, maxBytes=LOG_BYTES, backupCount=2, encoding="utf-8", errors="backslashreplace"
    )
    logging.basicConfig(
        level=logging.INFO, format="%(asctime)s %(levelname)s %(name)s: %(message)s", handlers=[handler]
    )
    granian = logging.getLogger("_granian")  # silenced in the supervisor, whose output the user reads
    granian.handlers, granian.propagate = [], True
    granian.setLevel(logging.WARNING)
    # Native code writes to the descriptor itself, and must not draw over a terminal.
    path = launch.home.log.with_name("crashes.log")
    if path.exists() and path.stat().st_size > LOG_BYTES:
        with contextlib.suppress(OSError):
            path.replace(path.with_suffix(".log.1"))
    with path.open("ab") as crashes:
        os.dup2(crashes.fileno(), 2)
    faulthandler.enable(2)


def _exit_with_supervisor() -> None:
    """A killed supervisor must not leave a worker holding the port and the GPU."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _stop_when_told(supervisor: Connection, services: Services, loop: asyncio.AbstractEventLoop) -> None:
    """Granian would wait for every stream to end, and Windows has no gentle signal for another process."""
    with contextlib.suppress(EOFError, OSError, RuntimeError):  # it, or the loop, has gone already
        supervisor.recv()
        asyncio.run_coroutine_threadsafe(services.stop_work(), loop).result()
        signal.raise_signal(signal.SIGTERM)


def build_worker(launch: Launch, supervisor: Connection) -> Litestar:
    """Tells the supervisor when the model is ready, or why it cannot be."""

    def report(error: Exception | None) -> None:
        if error is None:
            supervisor.send(Report(ready=True, lines=[*services.models.describe_default(), *library.start()]))
        elif isinstance(error, ApplianceError):
            supervisor.send(Report(ready=False, lines=[str(error)]))
        else:
            log.error("The server failed to start", exc_info=error)
            supervisor.send(
                Report(ready=False, lines=[f"The server failed to start: {error}. See {launch.home.log}."])
            )

    async def listen() -> None:
        arguments = supervisor, services, asyncio.get_running_loop()
        threading.Thread(target=_stop_when_told, args=arguments, daemon=True).start()

    threading.Thread(target=_exit_with_supervisor, daemon=True).start()
    try:
        _start_logging(launch)
        heap.map_large_blocks()
        sys.setswitchinterval(SWITCH_SECONDS)
        services = Services(launch)
        app = create_app(services, report)
        app.on_startup.append(listen)
        gc.freeze()  # or each full collection would stop the server to walk through every module
        return app
    except Exception as error:
        report(error)
        raise
