"""Puts the routes together."""

from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager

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
from appliance.api.admin import tools as admin_tools
from appliance.api.anthropic import errors as anthropic_errors
from appliance.api.anthropic import messages
from appliance.api.http import openapi
from appliance.api.http.body_budget import Uploads
from appliance.api.http.delivery import WARNINGS_HEADER
from appliance.api.http.errors import ErrorShape, error_body, error_response
from appliance.api.http.gate import gate, stamp_response
from appliance.api.http.routes import ApiRequest
from appliance.api.http.unread import draining
from appliance.api.llama_server import completion, properties, tokens
from appliance.api.llama_server import embeddings as llama_embeddings
from appliance.api.llama_server.aliases import usual_path
from appliance.api.media import assets, images, predictions, videos
from appliance.api.ollama import embeddings as ollama_embeddings
from appliance.api.ollama import errors as ollama_errors
from appliance.api.ollama import generation as ollama
from appliance.api.ollama import models as ollama_models
from appliance.api.ollama import pull as ollama_pull
from appliance.api.openai import audio, chat, completions, embeddings, model_modes, models, speech
from appliance.api.page import markdown
from appliance.api.page import static_files as page_files
from appliance.api.responses import handlers as responses
from appliance.api.sogni import chat_runs, direct, records, templates, workflows
from appliance.api.sogni import errors as sogni_errors
from appliance.api.sogni import uploads as sogni_uploads
from appliance.api.sogni.tickets import Tickets
from appliance.programs.setup import Connector
from appliance.service.services import Services

_MODULES = (
    *(chat, completions, embeddings, audio, models, responses, messages, ollama, ollama_models),
    *(ollama_embeddings, ollama_pull, model_modes, speech),
    *(completion, properties, tokens, llama_embeddings),
    *(page_files, markdown),
    *(images, videos, predictions, assets, workflows, templates, chat_runs, records, direct, sogni_uploads),
    *(status, openapi, conversations, monitor, admin_models, admin_runs, keys, programs, sharing),
    *(model_advice, settings, admin_tools),
)
ROUTES = [each for module in _MODULES for each in vars(module).values() if isinstance(each, HTTPRouteHandler)]
_EXPOSED_HEADERS = [
    "retry-after",
    WARNINGS_HEADER,
    ollama.DROPPED_HEADER,
    ollama_embeddings.TRUNCATED_HEADER,
    *(f"x-ratelimit-{name}-requests" for name in ("limit", "remaining", "reset")),
]


def error_shape(path: str) -> ErrorShape:
    """Each dialect claims its paths, since a request for a route that does not exist has nothing else."""
    dialects = (anthropic_errors, ollama_errors, sogni_errors)
    return next((each.error_body for each in dialects if path.startswith(each.PATHS)), error_body)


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


def create_app(
    services: Services,
    lifespan: Callable[[Litestar], AbstractAsyncContextManager[None]],
    turn_on_wyoming: Callable[[], Awaitable[int]],
) -> Litestar:
    connector = Connector(services.settings, services.models, services.keys, turn_on_wyoming)
    origins, uploads = services.settings.cors_origins, Uploads(services.settings.max_upload_mb)
    return _Application(
        ROUTES,
        request_class=ApiRequest,
        middleware=[gate],
        before_send=[stamp_response],
        exception_handlers={
            Exception: lambda request, error: error_response(error, error_shape(request.scope["path"]))
        },
        cors_config=CORSConfig(allow_origins=origins, expose_headers=_EXPOSED_HEADERS) if origins else None,
        lifespan=[lifespan],
        state=State({"services": services, "uploads": uploads, "connector": connector, "tickets": Tickets()}),
        request_max_body_size=None,  # read_body has the limit
        openapi_config=None,
        logging_config=None,
    )
