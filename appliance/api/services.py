"""Everything that the routes share."""

from collections.abc import Callable

from litestar.types import Scope

from appliance.access.callers import Authenticator, environment_key
from appliance.access.keys import KeyStore
from appliance.access.rate_limit import RateLimiter
from appliance.access.tokens import TokenSigner
from appliance.access.usage import UsageLedger
from appliance.api.launch import Launch
from appliance.api.metrics import Metrics
from appliance.chat.model import ChatModel
from appliance.engine.loaded import LoadedModel, load
from appliance.engine.pool import ModelPool
from appliance.models.catalogue import Catalogue, ModelEntry
from appliance.store.database import Database
from appliance.tools.config import load_tool_config
from appliance.tools.registry import Registry


class Services:
    def __init__(self, launch: Launch, loader: Callable[[ModelEntry], LoadedModel] = load) -> None:
        self.launch = launch
        self.settings = launch.settings
        self.catalogue = Catalogue(launch.home, launch.model, launch.context)
        self.database = Database(launch.home.database)
        self.keys = KeyStore(self.database)
        self.signer = TokenSigner(self.database)
        self.authenticator = Authenticator(self.keys, self.signer, environment_key(), launch.no_auth)
        self.limiter = RateLimiter(launch.home.folder("cache") / "rates")
        self.usage = UsageLedger(self.database)
        self.tools = Registry(load_tool_config(launch.home))
        self.pool = ModelPool(ChatModel, self.settings.max_queue, loader)
        self.metrics = Metrics(self.pool)
        self.ready = False

    async def start(self) -> None:
        self.tools.start()
        async with self.pool.lease(self.catalogue.installed(None), "start"):
            self.ready = True

    async def close(self) -> None:
        await self.tools.close()
        await self.pool.close()
        self.usage.close()
        self.limiter.close()
        self.database.close()


def services_of(scope: Scope) -> Services:
    services: Services = scope["litestar_app"].state.services
    return services
