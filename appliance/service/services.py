"""Builds the parts of the service, gives each what it uses, and starts and stops them."""

import asyncio
import contextlib
from functools import partial

from appliance.access.callers import Authenticator, environment_key
from appliance.access.jwts import TokenSigner
from appliance.access.keys import KeyStore
from appliance.access.rate_limit import RateLimiter
from appliance.access.tool_rules import ToolRules
from appliance.access.usage import UsageLedger
from appliance.engine.loading.loaded import load
from appliance.errors import ApplianceError
from appliance.media.assets import AssetStore
from appliance.media.generation.job_runner import JobRunner
from appliance.media.input.reader import Reader
from appliance.media.own_links import AssetFetcher
from appliance.media.speech.speaker import Speaker
from appliance.runs.executors import Executors
from appliance.runs.replay.replay_store import ReplayStore
from appliance.runs.run_store import RunStore
from appliance.runs.runner import Runner
from appliance.runs.templates import composing
from appliance.runs.templates.template_store import TemplateStore
from appliance.service.admission import Admission
from appliance.service.deletion.eraser import LOOK_SECONDS, Eraser
from appliance.service.deletion.stored_copies import StoredCopies
from appliance.service.lan.announcer import Announcer
from appliance.service.lan.sharing import Sharing
from appliance.service.live_settings import LiveSettings
from appliance.service.models.downloads import Downloads
from appliance.service.models.model_service import Loader, ModelService
from appliance.service.monitor.activity import Activity
from appliance.service.monitor.metrics import Metrics
from appliance.service.replying.previews import Previews
from appliance.service.replying.replies import Replies
from appliance.service.replying.stages.recording import Recorder
from appliance.service.replying.stages.server_tools import ServerTools
from appliance.service.replying.tool_contexts import ToolContexts
from appliance.service.run_host import ChatReader, RunHost
from appliance.service.speech import Speech
from appliance.service.startup import Startup
from appliance.service.tool_admin import REREAD_SECONDS, ToolAdmin
from appliance.service.vectors import Embeddings
from appliance.service.waiting_turns import WaitingTurns
from appliance.store.conversations import ConversationStore
from appliance.store.database import Database
from appliance.store.responses import ResponseStore
from appliance.store.settings import load_settings
from appliance.system.background import Background
from appliance.tools.registry import Registry
from appliance.tools.sources.config import load_tool_config

MAINTENANCE_SECONDS = 3600
RESERVE_SECONDS = 60
CHECK_SECONDS = 15


class Services:
    def __init__(self, launch: Startup, read_chat: ChatReader, loader: Loader = load) -> None:
        self.launch = launch
        self.settings = launch.settings
        self.live_settings = LiveSettings(launch)
        self.database = Database(launch.home.database)
        self.keys = KeyStore(self.database)
        self.signer = TokenSigner(self.database)
        self.authenticator = Authenticator(self.keys, self.signer, environment_key(), launch.no_auth)
        self.limiter = RateLimiter(launch.home.folder("cache") / "rates")
        self.usage = UsageLedger(self.database)
        self.conversations = ConversationStore(self.database)
        self.tools = Registry(load_tool_config(launch.home), composing.TOOLS)
        self.tool_rules = ToolRules(self.database)
        self.waiting_turns = WaitingTurns()
        self.models = ModelService(launch, loader)
        self.downloads = Downloads(launch.home, self.database)
        self.responses = ResponseStore(self.database)
        self.assets = AssetStore(launch.home, self.database, self.settings)
        self.fetcher = AssetFetcher(self.settings, self.assets)
        self.reader = Reader(self.settings, self.fetcher, self.models.in_game_mode)
        self.speaker = Speaker(self.settings, self.models.in_game_mode)
        self.jobs = JobRunner(self.assets, self.reader, self.models.making_room, self.settings.cpu_kernels)
        self.models.other_gpu_users += [
            self.jobs.leave_gpu,
            self.reader.transcriber.rest,
            self.speaker.rest,
        ]
        self.models.pool.free_media = self.jobs.rest
        self.runner = Runner(RunStore(self.database), None if launch.private else launch.home.runs_lock)
        self.templates = TemplateStore(self.database)
        self.replays = ReplayStore(self.database)
        self.background = Background()
        self.metrics = Metrics(self.models.pool)
        self.activity = Activity()
        self.announcer = Announcer(self.settings)
        self.sharing = Sharing(launch, self.keys, self.announcer)
        self.eraser = Eraser(
            launch,
            self.live_settings,
            self.keys,
            StoredCopies(self.database, self.assets),
            self.replays,
            self.runner,
            self.activity,
            self.reader,
            self.models,
            self.waiting_turns,
            self.usage,
        )

        # What front ends call.
        models, reader, rules, waiting = self.models, self.reader, self.tool_rules, self.waiting_turns
        admission = Admission(self.settings, self.usage, self.activity, self.metrics, models)
        self.speech = Speech(models, admission, self.speaker, reader.transcriber)
        self.embeddings = Embeddings(models, admission)
        self.tool_contexts = ToolContexts(models, admission, reader, self.speaker, self.jobs, rules)
        self.tool_admin = ToolAdmin(launch.home, self.tools, self.keys, rules, models, self.tool_contexts)
        recorder = Recorder(self.settings, self.replays, self.runner)
        server_tools = ServerTools(self.tools, self.tool_contexts, waiting, self.eraser)
        self.previews = Previews(models, admission, reader, server_tools)
        self.replies = Replies(models, admission, recorder, reader, server_tools, waiting, rules)
        host = RunHost(
            self.runner,
            self.authenticator,
            self.usage,
            models,
            self.tools,
            rules,
            self.tool_contexts,
            self.replies,
            read_chat,
        )
        self.runs = Executors(self.runner, host)

    async def start(self) -> None:
        self.tools.start()
        self.background.repeat("Reading tools.toml", self.tool_admin.reread, REREAD_SECONDS, at_once=False)
        self.background.repeat("Acting on revoked keys and on record_replays", self.eraser.look, LOOK_SECONDS)
        await self.sharing.resume()
        if not self.launch.private:  # another server may be at work in this home
            await asyncio.to_thread(self.assets.clear_scratch)
            fill = partial(asyncio.to_thread, self.database.reserve.fill)
            self.background.repeat("Setting room aside", fill, RESERVE_SECONDS)
        try:
            await self.models.start()
        except Exception:  # but not when it is cancelled, since then the server is stopping
            self._maintain()
            raise
        self._maintain()

    def _maintain(self) -> None:
        repeat = partial(self.background.repeat, seconds=MAINTENANCE_SECONDS)
        if not self.launch.private:
            repeat("Taking up unfinished runs", self.runner.recover)
        repeat("Reading the settings", partial(asyncio.to_thread, self._check_files), seconds=CHECK_SECONDS)
        repeat("Storing the time", partial(asyncio.to_thread, self.database.save_clock))
        repeat("Clearing old runs", partial(self.runner.call, self.runner.store.expire))
        repeat("Clearing old records", lambda: asyncio.wrap_future(self.replays.expire()))
        repeat("Clearing old assets", partial(asyncio.to_thread, self.assets.tidy))

    def _check_files(self) -> None:
        """So that a mistake shows now, and not only when it stops the next start."""
        load_settings(self.launch.home)

    @property
    def problem(self) -> str | None:
        """Whatever is known to be wrong now."""
        failures = self.background.failures | self.models.background.failures
        return self.database.damage or self.models.problem or next(iter(failures.values()), None)

    async def stop_work(self, message: str = "The server is shutting down.") -> None:
        self.background.cancel()
        self.downloads.close()
        await self.runner.stop()  # first, so that its runs are left to resume and do not fail
        await self.activity.stop_all(message)

    async def close(self) -> None:
        await self.stop_work()
        await self.sharing.close()
        await self.announcer.close()
        self.runner.close()
        await self.jobs.close()
        await self.tools.close()
        await self.reader.close()
        await self.speaker.close()
        await self.models.close()
        self.activity.close()
        self.eraser.close()
        self.replays.close()
        self.usage.close()
        self.limiter.close()
        with contextlib.suppress(ApplianceError):
            self.database.save_clock()
        self.database.close()
