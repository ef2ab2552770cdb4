"""What a tool is given to run in, whether a chat, a run or a media route calls it."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from functools import partial

from appliance.access.callers import Caller
from appliance.access.usage import Account
from appliance.chat.lease import ModelLease
from appliance.chat.reply.generate import RequestState
from appliance.media.choice import ModelChoice
from appliance.media.session import MediaSession, MediaState
from appliance.models.entry import ModelEntry
from appliance.service.admission import metered, model_lease
from appliance.service.replying.reply_request import MediaReference
from appliance.service.services import Services
from appliance.tools.leave import Leave
from appliance.tools.tool_context import ToolContext


def media_session(services: Services, caller: Caller, state: MediaState) -> MediaSession:
    return MediaSession(services.jobs, services.reader, caller.account, state)


async def upload_all(session: MediaSession, references: Sequence[MediaReference]) -> None:
    for index, given in enumerate(references):
        source = given.data_uri or given.url or given.value or ""
        await session.upload(source, f"media_references[{index}]", given.kind)


async def tool_context(
    services: Services,
    caller: Caller,
    lease: ModelLease,
    state: RequestState,
    media: MediaState,
    token_type: str,
) -> ToolContext:
    return ToolContext(
        lease=lease,
        request_state=state,
        choice=ModelChoice(await services.models.catalogue(), caller),
        reader=services.reader,
        speaker=services.speaker,
        media=media_session(services, caller, media),
        leave=Leave(services.tool_rules, caller),
        spending=partial(services.usage.spending, caller.key, Account(state.key, "tools", token_type, "")),
    )


@asynccontextmanager
async def job_context(
    services: Services,
    caller: Caller,
    entry: ModelEntry,
    media: MediaState,
    token_type: str = "auto",
    *,
    name: str = "",
    tokens: bool = False,
) -> AsyncIterator[ToolContext]:
    """For a tool that runs outside a chat. It is counted under `name`, or else its model's."""
    with metered(services, caller, name or entry.id, token_type, tokens=tokens) as tracked:
        async with model_lease(services, caller, entry) as lease:
            yield await tool_context(services, caller, lease, tracked.request_state, media, token_type)
