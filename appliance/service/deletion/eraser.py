"""Makes a deletion reach every copy: in work that is running, in caches, and in the home."""

import asyncio
import contextlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from appliance.access.keys import KeyStore
from appliance.access.usage import UsageLedger
from appliance.errors import NotFound, Unauthenticated
from appliance.media.input.reader import Reader
from appliance.runs.replay.replay_store import ReplayStore
from appliance.runs.runner import Runner
from appliance.service.deletion.stored_copies import Chat, StoredCopies, accounts_of
from appliance.service.live_settings import LiveSettings
from appliance.service.models.model_service import ModelService
from appliance.service.monitor.activity import Activity
from appliance.service.startup import Startup
from appliance.service.waiting_turns import WaitingTurns
from appliance.system.scopes import Whose, clear_scoped_caches, everyone

LOOK_SECONDS = 0.5
_REVOKED = "This key has been revoked."


@dataclass
class Eraser:
    launch: Startup
    live_settings: LiveSettings
    keys: KeyStore
    copies: StoredCopies
    replays: ReplayStore
    runner: Runner
    activity: Activity
    reader: Reader
    models: ModelService
    waiting: WaitingTurns
    usage: UsageLedger

    def __post_init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "eraser")
        self._one_look = asyncio.Lock()
        self._removed: set[str] = set()  # keys
        self._was_recording: bool | None = None

    async def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """It is carried through even if the caller is cancelled."""
        return await asyncio.shield(asyncio.wrap_future(self._thread.submit(function, *arguments)))

    async def _delete(self, function: Callable[..., None], *arguments: Any) -> None:
        await asyncio.wrap_future(self.replays.written())
        await self._call(function, *arguments)

    async def prompts(self, whose: Whose = everyone) -> None:
        """All of theirs: a saved state does not say which chats it served."""
        for tracked in self.activity.requests.values():
            if whose((state := tracked.request_state).account):
                state.private = state.forgotten = True
                for job in state.jobs:  # the engine does not have one whose pictures are being encoded
                    job.private = job.forgotten = True
        self.reader.forget(whose)
        clear_scoped_caches()
        await self.models.clear_cache(whose)

    async def chat(self, kind: Chat, account: str, chat_id: str) -> None:
        for tracked in self.activity.requests.values():
            if (tracked.request_state.account, tracked.request_state.chat_id) == (account, chat_id):
                tracked.request_state.stored = False
        await self._with_prompts(account, self.copies.delete_chat, kind, account, chat_id)
        # A turn that named no chat may be this one's.
        self.waiting.forget(lambda turn: turn.account == account and turn.chat_id in (chat_id, ""))

    async def records(self, account: str, record_id: str | None = None) -> None:
        await self._with_prompts(account, self.copies.delete_records, account, record_id)

    async def _with_prompts(self, account: str, function: Callable[..., None], *arguments: Any) -> None:
        async def delete() -> None:
            await self._delete(function, *arguments)
            await self.prompts(account.__eq__)

        await asyncio.shield(delete())  # even if the client leaves

    async def row(self, delete: Callable[..., None], *arguments: Any) -> None:
        """For what has no copies."""
        await self._call(self.copies.deleting()(delete), *arguments)

    async def uploads(self, account: str, names: set[str]) -> None:
        await self._call(self.copies.delete_uploads, account, names)

    async def look(self) -> None:
        """Acts on revoked keys and on `record_replays`, which a command or an editor may have changed."""
        self.waiting.forget(lambda turn: turn.has_expired)
        async with self._one_look:
            await self._remove_revoked()
            await self._call(self.live_settings.reread_recording)
            if not (is_recording := self.launch.settings.record_replays) and self._was_recording is not False:
                await self._delete(self.copies.delete_turns)
                if self._was_recording or self.models.prefixes.uses_disk():
                    await self.prompts()
            self._was_recording = is_recording
        if not (self.activity.at_work() or self.runner.is_working or self.launch.private):
            await self._call(self.copies.rewrite_if_due)

    async def _remove_revoked(self) -> None:
        keys = [key for key in await self._call(self.keys.revoked) if key.id not in self._removed]
        if not keys:
            return
        ids, accounts = {key.id for key in keys}, accounts_of(keys)
        is_main = not self.launch.private  # or the runs may be another server's
        for run in await self.runner.call(self.runner.store.active) if is_main else ():
            if run.key_id in ids:
                with contextlib.suppress(NotFound):
                    await self.runner.cancel(run.id, None, None, _REVOKED)
        await self.activity.stop_keys(ids, Unauthenticated(_REVOKED))
        self.waiting.forget(lambda turn: turn.account in accounts)
        await self.prompts(accounts.__contains__)
        if is_main:
            await self._call(self.usage.flush)
            await self._delete(self.copies.delete_accounts, accounts)
        self._removed |= ids

    def close(self) -> None:
        self._thread.shutdown()
