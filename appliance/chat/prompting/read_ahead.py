"""Reads a conversation as its template will next render it, while the engine has nothing else to do.

Many templates drop a turn's thinking once the user speaks again. All that follows the first dropped word
would then be read while the user waits.
"""

import asyncio
import contextlib
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass, field, replace

from appliance.chat.conversation import Conversation, Message
from appliance.chat.events import ChoiceEvent, Finished, ToolHistory, as_message
from appliance.chat.prompting.next_prompts import Render, next_prompt
from appliance.engine.engine import Engine
from appliance.engine.job import Job, Sampling
from appliance.engine.prefixes.snapshot import common_length
from appliance.errors import ApplianceError
from appliance.system.scopes import Whose

# A program that answers at once should not find the engine busy on its behalf.
_WAIT_SECONDS = 0.2
_MAX_WAITING = 4


@dataclass(eq=False)
class _Pending:
    answered: Job
    branch: int  # where the next prompt leaves the answered one; its end, until that is known
    followed: int = 0  # how much of the answered prompt a later request has repeated
    task: asyncio.Task[None] = field(init=False)

    def cancel_if_outdated(self) -> None:
        if self.followed >= self.branch:
            self.task.cancel()


class ReadAhead:
    """Use it from the event loop."""

    def __init__(self, engine: Engine, render: Render, enabled: bool) -> None:
        self._enabled = enabled
        self._engine = engine
        self._render = render
        self._pending: list[_Pending] = []

    def after(
        self,
        events: AsyncGenerator[ChoiceEvent],
        conversation: Conversation,
        prompt: list[int],
        jobs: list[Job],
        scope: str,
    ) -> AsyncGenerator[ChoiceEvent]:
        """Passes a reply's events on, and reads ahead once it is whole. `jobs` are those that write it."""
        for pending in self._pending:  # if this is its conversation's next request, it is too late
            if pending.answered.scope == scope:
                pending.followed = max(pending.followed, common_length(pending.answered.prompt, prompt))
                pending.cancel_if_outdated()
        return (
            self._watch(events, conversation, jobs)
            if self._enabled and conversation.sampling.choices == 1
            else events
        )

    def forget(self, whose: Whose) -> None:
        for pending in self._pending:
            if whose(pending.answered.scope):
                pending.task.cancel()

    async def _watch(
        self, events: AsyncGenerator[ChoiceEvent], conversation: Conversation, jobs: list[Job]
    ) -> AsyncGenerator[ChoiceEvent]:
        said: list[ChoiceEvent] = []
        asked, answering = conversation.messages, 0
        async with aclosing(events):
            async for event in events:
                said.append(event)
                if isinstance(event, ToolHistory):  # the client will send these back, and then the last round
                    said, answering = [], -1
                    conversation = replace(conversation, messages=[*asked, *event.messages])
                if isinstance(event, Finished) and jobs and not jobs[0].forgotten:
                    reply = as_message(said)
                    text = reply.text.lstrip() if answering else conversation.prefill + reply.text
                    self._start(conversation, replace(reply, text=text), jobs[answering])
                yield event

    def _start(self, conversation: Conversation, reply: Message, answered: Job) -> None:
        self._pending.append(pending := _Pending(answered, len(answered.prompt)))
        pending.task = asyncio.create_task(self._read(pending, conversation, reply))
        pending.task.add_done_callback(lambda _: self._pending.remove(pending))
        for oldest in self._pending[:-_MAX_WAITING]:
            oldest.task.cancel()

    async def _read(self, pending: _Pending, conversation: Conversation, reply: Message) -> None:
        await asyncio.sleep(_WAIT_SECONDS)
        while not self._engine.idle:
            await asyncio.sleep(_WAIT_SECONDS)
        with contextlib.suppress(ApplianceError):  # too long, or unloaded: the next request will be told
            job = await asyncio.to_thread(self._job, pending.answered, conversation, reply)
            pending.branch = common_length(pending.answered.prompt, job.prompt)
            pending.cancel_if_outdated()
            await asyncio.sleep(0)
            if 0 < len(job.prompt) < self._engine.context_size:
                async for _ in self._engine.generate(job):
                    pass

    def _job(self, answered: Job, conversation: Conversation, reply: Message) -> Job:
        earlier = [message for message in conversation.messages if message.role == "assistant"]
        returns_reasoning = any(message.reasoning for message in earlier)
        expected = reply if returns_reasoning else replace(reply, reasoning="")
        prompt = next_prompt(self._render, conversation, expected)
        # After a first reply, nothing shows whether this client sends the thinking back. Keep both forms.
        unsure = (
            not earlier and expected != reply and next_prompt(self._render, conversation, reply) != prompt
        )
        return Job(
            prompt=prompt.tokens,
            segments={at: segment for at, segment in prompt.segments.items() if at < len(prompt.tokens)},
            sampling=Sampling(max_tokens=1),
            key=answered.key,
            account=answered.account,
            private=answered.private,
            background=True,
            replaces_from=len(prompt.tokens) if unsure else common_length(answered.prompt, prompt.tokens),
        )
