"""The process that holds the API and the engine."""

import faulthandler
import logging
import logging.handlers
import multiprocessing
import os
import threading
from multiprocessing.connection import Connection

from litestar import Litestar

from appliance.api.app import create_app
from appliance.api.launch import Launch, Report
from appliance.api.services import Services
from appliance.engine.llama import library
from appliance.errors import ApplianceError

log = logging.getLogger(__name__)

LOG_BYTES = 5 << 20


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
    with launch.home.log.with_name("crashes.log").open("ab") as crashes:
        os.dup2(crashes.fileno(), 2)
    faulthandler.enable(2)


def _exit_with_supervisor() -> None:
    """A killed supervisor must not leave a worker holding the port and the GPU."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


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

    threading.Thread(target=_exit_with_supervisor, daemon=True).start()
    try:
        _start_logging(launch)
        services = Services(launch)
        return create_app(services, report)
    except Exception as error:
        report(error)
        raise
