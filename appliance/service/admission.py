"""Lets work in: checks its key's budget, shows it in the monitor, and holds its model."""

from collections.abc import Iterator
from contextlib import AbstractAsyncContextManager, aclosing, contextmanager

from appliance.access.callers import Caller
from appliance.access.usage import Account
from appliance.chat.chat_model import ChatModel, Turn
from appliance.chat.lease import ModelLease
from appliance.chat.reply.generate import RequestState
from appliance.models.entry import ModelEntry
from appliance.service.monitor.activity import Tracked
from appliance.service.services import Services
from appliance.system.lanes import working_for
from appliance.system.scopes import current_scope


@contextmanager
def metered(
    services: Services,
    caller: Caller,
    model: str,
    token_type: str = "auto",
    end_user: str = "",
    *,
    tokens: bool = True,
) -> Iterator[Tracked]:
    """Show a request in the monitor, and count what it uses however it ends."""
    services.usage.require(caller.key, "tokens", tokens)
    current_scope.set(caller.account)  # a run has not come through the gate
    working_for.set(caller.key.id)
    private = caller.key.private_cache or not services.settings.record_replays
    state = RequestState(caller.key.id, caller.account, private)
    with services.activity.track(caller.key.name, model, state) as tracked:
        try:
            yield tracked
        finally:
            account = Account(state.key, model, token_type, end_user)
            services.usage.record(account, state.usage.prompt_tokens, state.usage.completion_tokens)
            services.usage.release(state.key, state)
            services.metrics.count(model, state.usage)


async def reserve(services: Services, caller: Caller, state: RequestState, turns: list[Turn]) -> None:
    """Sets aside the most that these replies can use, until `metered` ends. Choices share their prompt."""
    amounts = [
        turn.sampling.max_tokens + (0 if index % turn.conversation.choices else len(turn.prompt))
        for index, turn in enumerate(turns)
    ]
    await services.usage.reserve(caller.key, state, amounts)


def model_lease(
    services: Services, caller: Caller, entry: ModelEntry
) -> AbstractAsyncContextManager[ModelLease]:
    def hold(wanted: ModelEntry) -> AbstractAsyncContextManager[ChatModel]:
        caller.require_model(wanted.id)
        services.usage.require(caller.key, "tokens", 1)
        return services.models.lease(wanted, caller.key.id, ChatModel)

    return aclosing(ModelLease(entry, hold))
