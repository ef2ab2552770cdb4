"""Puts the routes together."""

import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from litestar import Litestar
from litestar.config.cors import CORSConfig
from litestar.datastructures import State
from litestar.handlers import HTTPRouteHandler
from litestar.plugins import PluginProtocol
from litestar.types import Receive, Scope, Send

from appliance.api import status
from appliance.api.admin import conversations, keys, model_advice, monitor, programs, settings, sharing
from appliance.api.admin import models as admin_models
from appliance.api.admin import runs as admin_runs
from appliance.api.anthropic import messages
from appliance.api.http import openapi
from appliance.api.http.body_budget import Uploads
from appliance.api.http.delivery import WARNINGS_HEADER
from appliance.api.http.errors import error_response
from appliance.api.http.gate import gate, stamp_response
from appliance.api.http.routes import ApiRequest
from appliance.api.http.unread import draining
from appliance.api.llama_server import completion, properties, tokens
from appliance.api.llama_server import embeddings as llama_embeddings
from appliance.api.llama_server.aliases import usual_path
from appliance.api.media import assets, images, predictions, videos
from appliance.api.ollama import embeddings as ollama_embeddings
from appliance.api.ollama import generation as ollama
from appliance.api.ollama import models as ollama_models
from appliance.api.ollama import pull as ollama_pull
from appliance.api.openai import audio, chat, completions, embeddings, model_modes, models, speech
from appliance.api.page import markdown
from appliance.api.page import static_files as page_files
from appliance.api.responses import routes as responses
from appliance.api.sogni import chat_runs, direct, records, templates, workflows
from appliance.api.sogni import uploads as sogni_uploads
from appliance.api.sogni.host import RunHost
from appliance.api.sogni.tickets import Tickets
from appliance.errors import ApplianceError
from appliance.service.services import Services
from appliance.system.lanes import share_threads
from appliance.wyoming.server import WyomingServer

log = logging.getLogger(__name__)

_MODULES = (
    *(chat, completions, embeddings, audio, models, responses, messages, ollama, ollama_models),
    *(ollama_embeddings, ollama_pull, model_modes, speech),
    *(completion, properties, tokens, llama_embeddings),
    *(page_files, markdown),
    *(images, videos, predictions, assets, workflows, templates, chat_runs, records, direct, sogni_uploads),
    *(status, openapi, conversations, monitor, admin_models, admin_runs, keys, programs, sharing),
    *(model_advice, settings),
)
ROUTES = [each for module in _MODULES for each in vars(module).values() if isinstance(each, HTTPRouteHandler)]
_EXPOSED_HEADERS = [
    "retry-after",
    WARNINGS_HEADER,
    ollama.DROPPED_HEADER,
    ollama_embeddings.TRUNCATED_HEADER,
    *(f"x-ratelimit-{name}-requests" for name in ("limit", "remaining", "reset")),
]


class _Application(Litestar):
    @staticmethod
    def _get_default_plugins(plugins: list[PluginProtocol]) -> list[PluginProtocol]:
        """No route needs one, and they would import pydantic, which the MCP SDK installs: 9 MB."""
        return plugins

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:  # type: ignore[override]
        """Middleware would not see a request for a route that does not exist."""
        if "path" in scope:  # not the lifespan
            scope["path"] = usual_path(scope["path"])
        await super().__call__(scope, *draining(scope, receive, send))


def create_app(services: Services, on_started: Callable[[Exception | None], None]) -> Litestar:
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

    origins, uploads = services.settings.cors_origins, Uploads(services.settings.max_upload_mb)
    return _Application(
        ROUTES,
        request_class=ApiRequest,
        middleware=[gate],
        before_send=[stamp_response],
        exception_handlers={Exception: error_response},
        cors_config=CORSConfig(allow_origins=origins, expose_headers=_EXPOSED_HEADERS) if origins else None,
        lifespan=[lifespan],
        state=State(
            {
                "services": services,
                "host": RunHost(services),
                "uploads": uploads,
                "wyoming": wyoming,
                "tickets": Tickets(),
            }
        ),
        request_max_body_size=None,  # read_body has the limit
        openapi_config=None,
        logging_config=None,
    )
