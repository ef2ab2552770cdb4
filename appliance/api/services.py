"""Everything that the routes share."""

from litestar.types import Scope

from appliance.access.callers import Authenticator, environment_key
from appliance.access.keys import KeyStore
from appliance.access.rate_limit import RateLimiter
from appliance.access.tokens import TokenSigner
from appliance.access.usage import UsageLedger
from appliance.api.activity import Activity
from appliance.api.downloads import Downloads
from appliance.api.launch import Launch
from appliance.api.metrics import Metrics
from appliance.api.model_service import Loader, ModelService
from appliance.api.uploads import Uploads
from appliance.engine.loaded import load
from appliance.media.reader import Reader
from appliance.media.remote import Fetcher
from appliance.store.conversations import ConversationStore
from appliance.store.database import Database
from appliance.store.responses import ResponseStore
from appliance.tools.config import load_tool_config
from appliance.tools.registry import Registry


class Services:
    def __init__(self, launch: Launch, loader: Loader = load) -> None:
        self.launch = launch
        self.settings = launch.settings
        self.database = Database(launch.home.database)
        self.keys = KeyStore(self.database)
        self.signer = TokenSigner(self.database)
        self.authenticator = Authenticator(self.keys, self.signer, environment_key(), launch.no_auth)
        self.limiter = RateLimiter(launch.home.folder("cache") / "rates")
        self.usage = UsageLedger(self.database)
        self.conversations = ConversationStore(self.database)
        self.tools = Registry(load_tool_config(launch.home))
        self.models = ModelService(launch, loader)
        self.downloads = Downloads(launch.home, self.database)
        self.uploads = Uploads(self.settings.max_upload_mb)
        self.responses = ResponseStore(self.database)
        self.fetcher = Fetcher(self.settings)
        self.reader = Reader(self.settings, self.fetcher)
        self.metrics = Metrics(self.models.pool)
        self.activity = Activity()

    async def start(self) -> None:
        self.tools.start()
        await self.models.start()

    async def close(self) -> None:
        self.downloads.close()
        await self.tools.close()
        await self.reader.close()
        await self.models.close()
        self.activity.close()
        self.usage.close()
        self.limiter.close()
        self.database.close()


def services_of(scope: Scope) -> Services:
    services: Services = scope["litestar_app"].state.services
    return services
