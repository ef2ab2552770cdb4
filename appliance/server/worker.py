"""The process that holds the API and the engine."""

import asyncio
import contextlib
import gc
import logging
import os
import signal
import sys
import threading

from litestar.types import ASGIApp

from appliance.api.sogni.chat_runs import read_chat
from appliance.engine.llama.gpu import devices
from appliance.engine.loading import heap
from appliance.errors import ApplianceError
from appliance.server import handover
from appliance.server.front_ends import with_front_ends
from appliance.server.gpu_release import GpuRelease
from appliance.server.gpu_watch import until_gpu_is_lost
from appliance.server.logs import start_logging
from appliance.server.notices import HANDED_OVER, Notice, Report
from appliance.server.stand_in import edits, stand_in
from appliance.service.services import Services
from appliance.service.startup import Startup
from appliance.store.reserve import Reserve
from appliance.system import processes
from appliance.system.processes import PipeEnd

log = logging.getLogger(__name__)

# The event loop and the engine wait this long for a busy thread, after each system call. Python's is 5 ms.
SWITCH_SECONDS = 0.0005


def _stop_when_told(supervisor: PipeEnd, services: Services, loop: asyncio.AbstractEventLoop) -> None:
    """Granian would wait for every stream to end, and Windows has no gentle signal for another process."""
    with contextlib.suppress(EOFError, OSError, RuntimeError):  # it, or the loop, has gone already
        supervisor.recv()
        asyncio.run_coroutine_threadsafe(services.stop_work(), loop).result()
        signal.raise_signal(signal.SIGTERM)


async def _exit_when_gpu_is_lost(services: Services) -> None:
    """The supervisor then starts another worker."""
    await until_gpu_is_lost(services.models.pool)
    log.error("The GPU was lost, so the engine is restarting")
    try:
        await services.stop_work("The GPU was lost. The server is restarting; try again in a few seconds.")
        await asyncio.to_thread(services.replays.close)
        await asyncio.to_thread(services.usage.close)
    finally:
        os._exit(1)  # freeing its memory could hang in the driver


def build_worker(launch: Startup, supervisor: PipeEnd, state: list[bytes]) -> ASGIApp:
    """Tells the supervisor when the model is ready, or why it cannot be. `state` is the last worker's."""

    def report(error: Exception | None) -> None:
        if error is None:
            supervisor.send(Report(ready=True, lines=[*services.models.describe_default(), *devices.notes()]))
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
        services.models.background.repeat("Watching the GPU", lambda: _exit_when_gpu_is_lost(services), 1)
        supervisor.send(Notice.LISTENING)

    def hand_over() -> None:
        if release.has_begun:
            for piece in handover.pack(services, app.state.tickets):
                supervisor.send(piece)
            supervisor.send(Notice.HANDED_OVER)
            os._exit(HANDED_OVER)

    seen = edits(launch.home)
    processes.exit_with_parent()
    processes.crash_without_dialog()
    try:
        start_logging(launch.home)
        processes.when_session_ends(lambda: supervisor.send(Notice.STOP), first=True)
        heap.map_large_blocks()
        sys.setswitchinterval(SWITCH_SECONDS)
        with Reserve(launch.home.root).borrowed():
            services = Services(launch, read_chat)
        app = with_front_ends(services, report)
        if state:
            handover.unpack(state, services, app.state.tickets)
        release = GpuRelease(services)
        services.models.other_gpu_users.append(release.after_pause)
        app.on_startup.append(listen)
        app.on_shutdown.append(hand_over)
        gc.freeze()  # or each full collection would stop the server to walk through every module
        return app
    except Exception as error:
        if isinstance(error, ApplianceError):
            log.error("The server cannot start. %s", error)
        report(error)  # which ends a server that has never answered
        return stand_in(str(error), launch.home, seen, supervisor)
