"""Lets work in: checks its key's budget, shows it in the monitor, and holds its model."""

from collections.abc import Iterator
from contextlib import AbstractAsyncContextManager, aclosing, contextmanager
from dataclasses import dataclass

from appliance.access.callers import Caller
from appliance.access.usage import Account, UsageLedger
from appliance.chat.chat_model import ChatModel, Turn
from appliance.chat.lease import ModelLease
from appliance.chat.reply.generate import RequestState
from appliance.models.entry import ModelEntry
from appliance.service.models.model_service import ModelService
from appliance.service.monitor.activity import Activity, Tracked
from appliance.service.monitor.metrics import Metrics
from appliance.store.settings import Settings
from appliance.system.lanes import working_for
from appliance.system.scopes import current_scope


@dataclass(frozen=True)
class Admission:
    settings: Settings
    usage: UsageLedger
    activity: Activity
    metrics: Metrics
    models: ModelService

    @contextmanager
    def metered(
        self, caller: Caller, model: str, token_type: str = "auto", end_user: str = "", *, tokens: bool = True
    ) -> Iterator[Tracked]:
        """Show a request in the monitor, and count what it uses however it ends."""
        self.usage.require(caller.key, "tokens", tokens)
        current_scope.set(caller.account)  # a run has not come through the gate
        working_for.set(caller.key.id)
        private = caller.key.private_cache or not self.settings.record_replays
        state = RequestState(caller.key.id, caller.account, private)
        with self.activity.track(caller.key.name, model, state) as tracked:
            try:
                yield tracked
            finally:
                account = Account(state.key, model, token_type, end_user)
                self.usage.record(account, state.usage.prompt_tokens, state.usage.completion_tokens)
                self.usage.release(state.key, state)
                self.metrics.count(model, state.usage)

    def model_lease(self, caller: Caller, entry: ModelEntry) -> AbstractAsyncContextManager[ModelLease]:
        def hold(wanted: ModelEntry) -> AbstractAsyncContextManager[ChatModel]:
            caller.require_model(wanted.id)
            self.usage.require(caller.key, "tokens", 1)
            return self.models.lease(wanted, caller.key.id, ChatModel)

        return aclosing(ModelLease(entry, hold))

    async def reserve(self, caller: Caller, state: RequestState, turns: list[Turn]) -> None:
        """Sets aside the most that these replies can use, until `metered` ends. Choices share a prompt."""
        choices = turns[0].conversation.sampling.choices
        amounts = [
            turn.sampling.max_tokens + (0 if index % choices else len(turn.prompt))
            for index, turn in enumerate(turns)
        ]
        await self.usage.reserve(caller.key, state, amounts)

    def answered(self, tracked: Tracked) -> None:
        if tracked.first_token is None:
            self.metrics.first_token.labels(tracked.model).observe(self.activity.answered(tracked))
