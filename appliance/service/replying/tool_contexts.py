"""What a tool is given to run in, whether a chat, a run or a media route calls it."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial

from appliance.access.callers import Caller
from appliance.access.tool_rules import ToolRules
from appliance.access.usage import Account
from appliance.chat.lease import ModelLease
from appliance.chat.reply.generate import RequestState
from appliance.media.choice import ModelChoice
from appliance.media.generation.job_runner import JobRunner
from appliance.media.input.reader import Reader
from appliance.media.session import MediaSession, MediaState
from appliance.media.speech.speaker import Speaker
from appliance.models.entry import ModelEntry
from appliance.service.admission import Admission
from appliance.service.models.model_service import ModelService
from appliance.service.replying.reply_request import MediaReference
from appliance.tools.leave import Leave
from appliance.tools.tool_context import ToolContext


async def upload_all(session: MediaSession, references: Sequence[MediaReference]) -> None:
    for index, given in enumerate(references):
        source = given.data_uri or given.url or given.value or ""
        await session.upload(source, f"media_references[{index}]", given.kind)


@dataclass(frozen=True)
class ToolContexts:
    models: ModelService
    admission: Admission
    reader: Reader
    speaker: Speaker
    jobs: JobRunner
    rules: ToolRules

    def media_session(self, caller: Caller, state: MediaState) -> MediaSession:
        return MediaSession(self.jobs, self.reader, caller.account, state)

    async def for_chat(
        self,
        caller: Caller,
        lease: ModelLease,
        state: RequestState,
        media: MediaState,
        token_type: str,
    ) -> ToolContext:
        return ToolContext(
            lease=lease,
            request_state=state,
            choice=ModelChoice(await self.models.catalogue(), caller),
            reader=self.reader,
            speaker=self.speaker,
            media=self.media_session(caller, media),
            leave=Leave(self.rules, caller),
            spending=partial(
                self.admission.usage.spending, caller.key, Account(state.key, "tools", token_type, "")
            ),
        )

    @asynccontextmanager
    async def for_job(
        self,
        caller: Caller,
        entry: ModelEntry,
        media: MediaState,
        token_type: str = "auto",
        *,
        name: str = "",
        tokens: bool = False,
    ) -> AsyncIterator[ToolContext]:
        """For a tool that runs outside a chat. It is counted under `name`, or else its model's."""
        with self.admission.metered(caller, name or entry.id, token_type, tokens=tokens) as tracked:
            async with self.admission.model_lease(caller, entry) as lease:
                yield await self.for_chat(caller, lease, tracked.request_state, media, token_type)
