"""Makes a deletion reach every copy: in work that is running, in caches, and in the home."""

import asyncio
import contextlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

from appliance.errors import NotFound, Unauthenticated
from appliance.service.deletion.stored_copies import Chat, StoredCopies, accounts_of
from appliance.system.scopes import Whose, clear_scoped_caches, everyone

if TYPE_CHECKING:
    from appliance.service.services import Services

LOOK_SECONDS = 0.5
_REVOKED = "This key has been revoked."


class Eraser:
    def __init__(self, services: "Services") -> None:
        self._services = services
        self._copies = StoredCopies(services.database, services.assets)
        self._thread = ThreadPoolExecutor(1, "eraser")
        self._one_look = asyncio.Lock()
        self._removed: set[str] = set()  # keys
        self._was_recording: bool | None = None

    async def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """It is carried through even if the caller is cancelled."""
        return await asyncio.shield(asyncio.wrap_future(self._thread.submit(function, *arguments)))

    async def _delete(self, function: Callable[..., None], *arguments: Any) -> None:
        await asyncio.wrap_future(self._services.replays.written())
        await self._call(function, *arguments)

    async def prompts(self, whose: Whose = everyone) -> None:
        """All of theirs: a saved state does not say which chats it served."""
        services = self._services
        for tracked in services.activity.requests.values():
            if whose((state := tracked.request_state).account):
                state.private = state.forgotten = True
                for job in state.jobs:  # the engine does not have one whose pictures are being encoded
                    job.private = job.forgotten = True
        services.reader.forget(whose)
        clear_scoped_caches()
        await services.models.clear_cache(whose)

    async def chat(self, kind: Chat, account: str, chat_id: str) -> None:
        for tracked in self._services.activity.requests.values():
            if (tracked.request_state.account, tracked.request_state.chat_id) == (account, chat_id):
                tracked.request_state.stored = False
        await self._with_prompts(account, self._copies.delete_chat, kind, account, chat_id)

    async def records(self, account: str, record_id: str | None = None) -> None:
        await self._with_prompts(account, self._copies.delete_records, account, record_id)

    async def _with_prompts(self, account: str, function: Callable[..., None], *arguments: Any) -> None:
        async def delete() -> None:
            await self._delete(function, *arguments)
            await self.prompts(account.__eq__)

        await asyncio.shield(delete())  # even if the client leaves

    async def row(self, delete: Callable[..., None], *arguments: Any) -> None:
        """For what has no copies."""
        await self._call(self._copies.deleting()(delete), *arguments)

    async def uploads(self, account: str, names: set[str]) -> None:
        await self._call(self._copies.delete_uploads, account, names)

    async def look(self) -> None:
        """Acts on revoked keys and on `record_replays`, which a command or an editor may have changed."""
        services = self._services
        async with self._one_look:
            await self._remove_revoked()
            await self._call(services.live_settings.reread_recording)
            if not (is_recording := services.settings.record_replays) and self._was_recording is not False:
                await self._delete(self._copies.delete_turns)
                if self._was_recording or services.models.prefixes.uses_disk():
                    await self.prompts()
            self._was_recording = is_recording
        if not (services.activity.at_work() or services.runner.is_working or services.launch.private):
            await self._call(self._copies.rewrite_if_due)

    async def _remove_revoked(self) -> None:
        services = self._services
        keys = [key for key in await self._call(services.keys.revoked) if key.id not in self._removed]
        if not keys:
            return
        ids, accounts = {key.id for key in keys}, accounts_of(keys)
        is_main = not services.launch.private  # or the runs may be another server's
        for run in await services.runner.call(services.runner.store.active) if is_main else ():
            if run.key_id in ids:
                with contextlib.suppress(NotFound):
                    await services.runner.cancel(run.id, None, None, _REVOKED)
        await services.activity.stop_keys(ids, Unauthenticated(_REVOKED))
        await self.prompts(accounts.__contains__)
        if is_main:
            await self._delete(self._copies.delete_accounts, accounts)
        self._removed |= ids

    def close(self) -> None:
        self._thread.shutdown()
