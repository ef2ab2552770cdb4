"""Starts and stops the services, with HTTP and Wyoming in front of them."""

import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from litestar import Litestar

from appliance.api.app import create_app
from appliance.errors import ApplianceError
from appliance.service.services import Services
from appliance.system.lanes import share_threads
from appliance.wyoming.server import WyomingServer

log = logging.getLogger(__name__)


def with_front_ends(services: Services, on_started: Callable[[Exception | None], None]) -> Litestar:
    """`on_started` hears when the default model has loaded, or why it has not."""

    wyoming = WyomingServer(services)

    async def start() -> None:
        try:
            await services.start()
        except Exception as error:
            log.error("The start is incomplete. %s", error, exc_info=not isinstance(error, ApplianceError))
            on_started(error if services.launch.needs_model else None)
        else:
            on_started(None)
        wyoming.warm()

    @asynccontextmanager
    async def lifespan(_app: Litestar) -> AsyncIterator[None]:
        share_threads()
        await wyoming.start()
        starting = services.background.once("Starting", start())  # meanwhile, /health says so
        yield
        starting.cancel()
        await wyoming.close()
        await services.close()

    return create_app(services, lifespan, wyoming.turn_on)
