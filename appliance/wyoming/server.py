"""Listens for Wyoming's clients, if the owner has turned that on."""

import asyncio
import contextlib
import errno
import logging
from collections import Counter

from appliance.errors import ApplianceError, Unavailable
from appliance.service.problems import problem_for
from appliance.service.services import Services
from appliance.store.settings import load_settings, save_settings

log = logging.getLogger(__name__)

SERVICE_TYPE = "_wyoming._tcp"
USUAL_PORTS = range(10300, 10310)  # another speech server may have the first
MAX_CONNECTIONS = 16  # from one address


class WyomingServer:
    def __init__(self, services: Services) -> None:
        self._services = services
        self._listener: asyncio.Server | None = None
        self._changing = asyncio.Lock()
        self._tasks: set[asyncio.Task[None]] = set()
        self._connections: Counter[str] = Counter()

    async def start(self) -> None:
        """By settings.toml as it is now, since `turn_on` may have changed it before the worker restarted."""
        launch = self._services.launch
        try:
            if not launch.private and (port := load_settings(launch.home).wyoming_port):
                await self._listen(port)
        except ApplianceError as error:  # the API is still worth serving
            log.error("Wyoming is off. %s", error)

    async def turn_on(self) -> int:
        """Now, and whenever the server starts. Returns the port."""
        home = self._services.launch.home
        async with self._changing:
            chosen = load_settings(home).wyoming_port
            if not self._listener:
                *others, last = [chosen] if chosen else USUAL_PORTS
                for port in others:
                    with contextlib.suppress(Unavailable):
                        await self._listen(port)
                        break
                else:
                    await self._listen(last)
            assert self._listener
            self.warm()
            port = int(self._listener.sockets[0].getsockname()[1])
            if not chosen:
                await asyncio.to_thread(save_settings, home, wyoming_port=port)
            return port

    async def _listen(self, port: int) -> None:
        from appliance.wyoming.frames import MAX_BYTES  # a server without Wyoming does not import it

        services, host = self._services, self._services.settings.host
        try:
            self._listener = await asyncio.start_server(
                self._accept, None if host == "::" else host, port, limit=MAX_BYTES
            )
        except OSError as error:
            cause = "it is in use" if error.errno == errno.EADDRINUSE else error.strerror
            advice = "Choose another wyoming_port in settings.toml."
            raise Unavailable(f"Wyoming cannot listen on port {port}: {cause}. {advice}") from error
        services.announcer.announce(SERVICE_TYPE, port)

    def warm(self) -> None:
        """So that the first voice command waits for no model."""
        if self._listener:
            self._keep(
                self._services.background.once("Loading speech", self._services.speech.warm_defaults())
            )

    def _keep(self, task: "asyncio.Task[None]") -> None:
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._keep(asyncio.create_task(self._serve(reader, writer)))

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        from wyoming.error import Error

        from appliance.wyoming.frames import Frames
        from appliance.wyoming.peer import Connection

        frames, caller = Frames(reader, writer), None
        address = (writer.get_extra_info("peername") or ["0.0.0.0"])[0]
        self._connections[address] += 1
        try:
            if self._connections[address] > MAX_CONNECTIONS:
                raise Unavailable(f"One address may have {MAX_CONNECTIONS} connections.")
            connection = Connection(self._services, frames, address)
            caller = await connection.identify()
            await connection.serve()
        except (EOFError, ConnectionError):
            pass
        except Exception as error:  # what follows a failed request could be taken for a new one, so it ends
            problem = problem_for(error)
            self._services.activity.count(caller.key.name if caller else None, problem.status)
            await frames.part(Error(problem.message, problem.code))
        finally:
            self._connections -= Counter([address])
            asyncio.get_running_loop().call_later(10, writer.transport.abort)  # if it never reads the rest
            writer.close()

    async def close(self) -> None:
        if self._listener:
            self._listener.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
