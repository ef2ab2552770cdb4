"""POST /completion and /infill"""

import math
from dataclasses import dataclass, field
from typing import Any

import msgspec
from litestar.response.base import ASGIResponse

from appliance.api.http.body import read_body
from appliance.api.http.delivery import Reply, Writer, sse
from appliance.api.http.errors import error_body
from appliance.api.http.routes import ApiRequest, Json, action
from appliance.api.llama_server.request import InfillRequest, NativeCompletion, NativeFields
from appliance.api.llama_server.sampling_report import generation_settings
from appliance.api.openai.chat_reply import TopLogprob, wire_logprobs
from appliance.api.shared.timings import timings
from appliance.chat.conversation import Conversation
from appliance.chat.events import Event, Finished, Started, Text, TokenLogprobs, Usage
from appliance.engine.job import Job
from appliance.service.problems import Problem
from appliance.service.replying.reply_request import ReplyRequest

_ANY_SLOT = -1  # the engine picks one, and a paused reply may move


def _probabilities(logprobs: list[TokenLogprobs], after_sampling: bool) -> list[Json]:
    def token(number: int, said: TopLogprob) -> Json:
        chance = {"prob": math.exp(said.logprob)} if after_sampling else {"logprob": said.logprob}
        return {"id": number, "token": said.token, "bytes": said.bytes} | chance

    top = "top_probs" if after_sampling else "top_logprobs"
    return [
        token(each.ids[0], said) | {top: [*map(token, each.ids[1:], said.top_logprobs)]}
        for each, said in zip(logprobs, wire_logprobs(logprobs).content, strict=True)
    ]


def _selected(result: Json, paths: list[str]) -> Json:
    """Those that are there, each under its whole path."""
    selected = {}
    for path in paths:
        value: Any = result
        for name in path.split("/"):
            value = value.get(name) if isinstance(value, dict) else None
        if value is not None:
            selected[path] = value
    return selected


@dataclass
class _Choice:
    texts: list[Text] = field(default_factory=list)  # unless they are streamed
    has_new_line: bool = False
    is_finished: bool = False


class _NativeWriter(Writer[Event]):
    def __init__(self, body: NativeFields, conversation: Conversation) -> None:
        self._body = body
        self._conversation = conversation
        self._figures = body.figures()
        self._choices = [_Choice() for _ in range(len(conversation.raw) * conversation.sampling.choices)]
        self._started = Started("", Usage())

    def quiet_seconds(self) -> float | None:
        return self._figures.quiet_seconds

    def keep_alive(self) -> bytes:
        waiting = next((index for index, choice in enumerate(self._choices) if not choice.is_finished), None)
        return super().keep_alive() if waiting is None else sse(self._partial(Text("", choice=waiting)))

    def frames(self, event: Event) -> bytes:
        result = self._take(event)
        return b"" if result is None else sse(result)

    def last_frames(self, problem: Problem | None) -> bytes:
        return sse(error_body(problem)) if problem else b""

    def whole(self, events: list[Event]) -> Json | list[Json]:
        taken = [(event, self._take(event)) for event in events]
        ends = {e.choice: result for e, result in taken if result is not None and isinstance(e, Finished)}
        return [ends[index] for index in sorted(ends)] if len(ends) > 1 else ends[0]

    def _take(self, event: Event) -> Json | None:
        if isinstance(event, Started):
            self._started = event
        elif isinstance(event, Finished):
            self._choices[event.choice].is_finished = True
            return self._final(event)
        elif isinstance(event, Text) and self._body.max_tokens != 0:  # 0 only fills the cache
            choice = self._choices[event.choice]
            choice.has_new_line |= "\n" in event.text
            if self._body.stream:
                return self._partial(event)
            choice.texts.append(event)
        return None

    def _job(self, choice: int) -> Job | None:
        return next((job for job in reversed(self._started.jobs) if job.choice == choice), None)

    def _common(self, choice: int, texts: list[Text]) -> Json:
        job = self._job(choice)
        result = {
            "index": choice,
            "content": "".join(text.text for text in texts),
            "tokens": [token for text in texts for token in text.tokens],
            "id_slot": _ANY_SLOT,
            "tokens_predicted": job.taken if job else 0,
            "tokens_evaluated": len(job.prompt) if job else 0,
        }
        if logprobs := [each for text in texts for each in text.logprobs or ()]:
            result["completion_probabilities"] = _probabilities(logprobs, self._body.post_sampling_probs)
        return result

    def _partial(self, text: Text) -> Json:
        figures = self._figures.fields(self._started.jobs, text.choice)
        return self._common(text.choice, [text]) | {"stop": False} | figures

    def _final(self, end: Finished) -> Json:
        body, started, choice = self._body, self._started, self._choices[end.choice]
        job = self._job(end.choice)
        assert job
        result = self._common(end.choice, [*choice.texts, Text("", tokens=end.tokens)])
        if not (body.return_tokens or body.stream):
            result["tokens"] = []
        asked = {
            "stop": self._conversation.sampling.stop,
            "grammar": self._conversation.output.grammar,
            "stream": body.stream,
        }
        is_full = end.reason == "length" and len(job.prompt) + job.taken >= started.context
        result |= {
            "stop": True,
            "model": started.model,
            "generation_settings": generation_settings(job.sampling) | asked,
            "prompt": b"".join(started.pieces[token] for token in job.prompt if token >= 0).decode(
                errors="replace"
            ),
            "has_new_line": choice.has_new_line,
            "truncated": started.truncated or is_full,
            "stop_type": "limit" if end.reason == "length" else "word" if end.stop else "eos",
            "stopping_word": end.stop or "",
            "tokens_cached": len(job.prompt) + max(job.taken - 1, 0),
            "timings": msgspec.to_builtins(timings(started.jobs, end.choice)),
        }
        return _selected(result, body.response_fields) if body.response_fields else result


def _answer(request: ApiRequest, body: NativeCompletion | InfillRequest) -> ASGIResponse:
    conversation = body.conversation()
    wanted = ReplyRequest(
        caller=request.user, model=body.model, conversation=conversation, end_user=body.user
    )
    writer = _NativeWriter(body, conversation)
    return Reply(request.services.replies.reply(wanted), writer, stream=body.stream)


@action("/completion", uploads=True, body=NativeCompletion, reply=Json | list[Json], streams=True)
async def llama_completion(request: ApiRequest) -> ASGIResponse:
    """Continue a text, in llama-server's form. Several prompts or choices give a list."""
    return _answer(request, await read_body(request, NativeCompletion))


@action("/infill", body=InfillRequest, reply=Json | list[Json], streams=True)
async def llama_infill(request: ApiRequest) -> ASGIResponse:
    """Write the code between a prefix and a suffix."""
    return _answer(request, await read_body(request, InfillRequest))
