"""POST /v1/completions"""

import secrets
import time
from dataclasses import replace
from typing import Any

from litestar.response.base import ASGIResponse
from msgspec import UNSET, Struct, UnsetType

from appliance.api.http.body import read_body
from appliance.api.http.delivery import Reply, Writer, sse
from appliance.api.http.errors import error_body
from appliance.api.http.routes import ApiRequest, action
from appliance.api.openai.chat_reply import TokenUsage, wire_logprobs, wire_usage
from appliance.api.openai.sampling_fields import SamplingFields
from appliance.api.shared.prompts import Prompts
from appliance.api.shared.timings import PromptProgress, Timings, timings
from appliance.api.shared.translation import TopLogprobs
from appliance.chat.conversation import Conversation
from appliance.chat.events import Event, Finished, Started, Text, Usage
from appliance.errors import invalid
from appliance.service.problems import Problem
from appliance.service.replying.reply_request import ReplyRequest


class CompletionRequest(SamplingFields, kw_only=True):
    prompt: Prompts
    suffix: str = ""
    echo: bool = False
    logprobs: TopLogprobs | None = None
    best_of: int = 1

    def conversation(self) -> Conversation:
        conversation = self.raw_conversation(self.prompt, self.suffix)
        is_text = (
            all(isinstance(raw.content, str) for raw in conversation.raw) and not conversation.attachments
        )
        if self.best_of > self.n:
            raise invalid("best_of", "This server does not rank choices.")
        if self.echo and (self.logprobs is not None or not is_text):
            raise invalid("echo", "It works only for text prompts, and without logprobs.")
        return replace(conversation, sampling=replace(conversation.sampling, top_logprobs=self.logprobs))


class TextChoice(Struct):
    index: int
    text: str
    logprobs: dict[str, list[Any]] | None = None
    finish_reason: str | None = None


class Completion(Struct, kw_only=True):
    id: str
    object: str = "text_completion"
    created: int
    model: str
    choices: list[TextChoice]
    usage: TokenUsage | UnsetType = UNSET
    timings: Timings | UnsetType = UNSET
    prompt_progress: PromptProgress | UnsetType = UNSET


class _CompletionWriter(Writer[Event]):
    def __init__(self, body: CompletionRequest, conversation: Conversation) -> None:
        self._body = body
        self._figures = body.figures()
        prompts = [raw.content for raw in conversation.raw]
        self._openings = [str(prompt) if body.echo else "" for prompt in prompts for _ in range(body.n)]
        self._offsets = [0] * len(self._openings)
        self._unfinished = set(range(len(self._openings)))
        self._id, self._created = f"cmpl-{secrets.token_hex(12)}", int(time.time())
        self._started = Started("", Usage())

    def _completion(self, choices: list[TextChoice], **fields: Any) -> Completion:
        return Completion(
            id=self._id, created=self._created, model=self._started.model, choices=choices, **fields
        )

    def _with_totals(self, choices: list[TextChoice]) -> Completion:
        started = self._started
        return self._completion(choices, usage=wire_usage(started.usage), timings=timings(started.jobs))

    def _chunk(self, choice: TextChoice) -> bytes:
        figures = self._figures.fields(self._started.jobs, choice.index, last=bool(choice.finish_reason))
        return sse(self._completion([choice], **figures))

    def quiet_seconds(self) -> float | None:
        return self._figures.quiet_seconds

    def _choice(self, index: int, texts: list[Text]) -> TextChoice:
        choice = TextChoice(index, "".join(text.text for text in texts))
        if self._body.logprobs is not None:
            tokens = wire_logprobs([each for text in texts for each in text.logprobs or ()]).content
            choice.logprobs = {
                "tokens": [token.token for token in tokens],
                "token_logprobs": [token.logprob for token in tokens],
                "top_logprobs": [{top.token: top.logprob for top in token.top_logprobs} for token in tokens],
                "text_offset": [],
            }
            for token in tokens:
                choice.logprobs["text_offset"].append(self._offsets[index])
                self._offsets[index] += len(token.token)
        return choice

    def keep_alive(self) -> bytes:
        return (
            self.frames(Text("", choice=min(self._unfinished))) if self._unfinished else super().keep_alive()
        )

    def frames(self, event: Event) -> bytes:
        choices = []
        if isinstance(event, Started):
            self._started = event
            choices = [TextChoice(index, text) for index, text in enumerate(self._openings) if text]
        elif isinstance(event, Text):
            choices = [self._choice(event.choice, [event])]
        elif isinstance(event, Finished):
            self._unfinished.discard(event.choice)
            choices = [TextChoice(event.choice, "", finish_reason=event.reason)]
        return b"".join(map(self._chunk, choices))

    def last_frames(self, problem: Problem | None) -> bytes:
        usage = sse(self._with_totals([])) * self._body.stream_options.include_usage
        return (sse(error_body(problem)) if problem else usage) + b"data: [DONE]\n\n"

    def whole(self, events: list[Event]) -> Completion:
        texts, choices = [[Text(opening)] for opening in self._openings], []
        for event in events:
            if isinstance(event, Started):
                self._started = event
            elif isinstance(event, Text):
                texts[event.choice].append(event)
            elif isinstance(event, Finished):
                choices.append(self._choice(event.choice, texts[event.choice]))
                choices[-1].finish_reason = event.reason
        return self._with_totals(sorted(choices, key=lambda choice: choice.index))


@action("/v1/completions", body=CompletionRequest, reply=Completion, streams=True)
async def create_completion(request: ApiRequest) -> ASGIResponse:
    """Continue a text, with no chat template."""
    body = await read_body(request, CompletionRequest)
    conversation = body.conversation()
    wanted = ReplyRequest(
        caller=request.user, model=body.model, conversation=conversation, end_user=body.user
    )
    writer = _CompletionWriter(body, conversation)
    return Reply(request.services.replies.reply(wanted), writer, stream=body.stream)
