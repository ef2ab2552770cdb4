"""Runs one choice of a turn: tokens in, events out."""

import asyncio
import codecs
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass, field

from appliance.chat.chat_model import ChatModel, Turn
from appliance.chat.events import Called, ChoiceEvent, Finished, Reasoning, Text, TokenLogprobs, Usage
from appliance.chat.formats.reply_format import ReplyParser
from appliance.chat.formats.scanner import Scan, Scanner
from appliance.chat.reply.line_limits import LineLimits
from appliance.chat.reply.merge import merge
from appliance.chat.reply.misnaming import Misnamed, turn_after
from appliance.chat.reply.review import MAX_ATTEMPTS, Review
from appliance.chat.thinking_budget import ThinkingLimit
from appliance.engine.job import Constraint, End, Job, Logprobs, Token
from appliance.errors import InvalidOutput


class StopFilter:
    """Passes text on up to the first stop string, which may span tokens."""

    def __init__(self, stops: tuple[str, ...]) -> None:
        self.stopped: str | None = None
        self._passed: list[str] = []
        self._scanner = Scanner()
        self._parser = self._watch(stops)

    def _watch(self, stops: tuple[str, ...]) -> Scan[None]:
        self.stopped = yield from self._scanner.copy_until(stops, self._passed.append)

    def feed(self, text: str, *, last: bool = False) -> str:
        self._scanner.feed(text, self._parser, last=last)
        passed = "".join(self._passed)
        self._passed.clear()
        return passed

    def flush(self) -> str:
        """The text is over, so what was held back is no stop string."""
        return self.feed("", last=True)


class _Reader:
    """The state between one token and the next."""

    def __init__(self, model: ChatModel, turn: Turn, usage: Usage) -> None:
        self._model = model
        self._usage = usage
        self._shows_reasoning = turn.shows_reasoning
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")
        self._parser = ReplyParser(turn.format, turn.expected)
        self._stops = StopFilter(turn.conversation.sampling.stop)
        self._lines = LineLimits(
            turn.conversation.sampling.min_indent, turn.conversation.sampling.line_seconds
        )
        self._called = False
        self._logprobs: list[TokenLogprobs] = []

    def read(self, output: Token | End) -> list[ChoiceEvent]:
        last = isinstance(output, End)
        piece = b""
        if isinstance(output, Token) and output.id not in self._model.silent_tokens:
            piece = self._model.vocabulary.pieces[output.id]
        before = self._parser.output.section
        parsed = self._parser.feed(self._decoder.decode(piece, last), last=last)
        if isinstance(output, Token):
            self._usage.completion_tokens += 1
            sections = {before, self._parser.output.section}
            if sections != {"text"}:
                self._usage.reasoning_tokens += "reasoning" in sections
                self._logprobs.clear()
            elif output.logprobs and piece:
                self._logprobs.append(self._spell(output.id, output.logprobs))

        if (found := self._parser.output).misnamed and not found.calls:
            raise Misnamed(found.misnamed)

        events: list[ChoiceEvent] = []
        for event in parsed:
            if isinstance(event, Text):
                events += self._text(self._stops.feed(event.text))
            elif isinstance(event, Called) and not self._stops.stopped:
                self._called = True
                events += [*self._text(self._stops.flush()), event]
            elif isinstance(event, Reasoning) and self._shows_reasoning:
                events.append(event)
        if last and not self._stops.stopped:
            events += self._text(self._stops.flush())
        if self._lines.reached:
            events.append(Finished("length"))
        elif isinstance(output, End) and not self._stops.stopped:
            events.append(
                Finished("tool_calls" if self._called and output.reason == "stop" else output.reason)
            )
        elif self._stops.stopped:
            events.append(Finished("stop", stop=self._stops.stopped))
        elif self._parser.output.is_over:
            events.append(Finished("tool_calls"))
        return events

    def _text(self, text: str) -> list[Text]:
        if not (text and (text := self._lines.feed(text))):
            return []
        logprobs, self._logprobs = self._logprobs, []
        return [Text(text, logprobs or None)]

    def _spell(self, chosen: int, logprobs: Logprobs) -> TokenLogprobs:
        pieces = self._model.vocabulary.pieces
        top = [(pieces[token], logprob) for token, logprob in logprobs.top]
        return TokenLogprobs(
            pieces[chosen], logprobs.chosen, top, [chosen, *(token for token, _ in logprobs.top)]
        )


@dataclass
class RequestState:
    """One request's standing with the engine, over all of its rounds and choices."""

    key: str
    account: str
    private: bool = False  # its prompts stay off the disk
    forgotten: bool = False  # its account's prompts were deleted while it ran
    stored: bool = True  # False leaves no record or workflow of it
    chat_id: str = ""  # of the saved chat or the response that it belongs to
    usage: Usage = field(default_factory=Usage)
    jobs: list[Job] = field(default_factory=list)


def _constraint(model: ChatModel, turn: Turn) -> Constraint | None:
    grammar = turn.matcher and turn.matcher.copy()
    if not turn.budget:
        return grammar
    parser = ReplyParser(turn.format, turn.expected)
    return ThinkingLimit(turn.budget, grammar, parser, turn.format, model.vocabulary, model.silent_tokens)


async def generate(
    model: ChatModel, turn: Turn, state: RequestState, choice: int = 0
) -> AsyncGenerator[ChoiceEvent]:
    """Tries again while the reply breaks a strict schema, or calls a tool that is not there."""
    first, has_written = turn, set[type]()
    for attempt in range(1, MAX_ATTEMPTS + 1):
        review = Review(turn.expected)
        # Choices and attempts share one prompt. Agents take its count for how full their context is.
        counted = attempt > 1 or choice % turn.conversation.sampling.choices > 0
        gaps = dict.fromkeys(has_written, "\n\n")  # after what an earlier attempt has sent
        try:
            async with aclosing(_attempt(model, turn, state, choice, counted)) as events:
                async for event in events:
                    if isinstance(event, Reasoning) or (isinstance(event, Text) and not turn.expected.answer):
                        event.text = gaps.pop(type(event), "") + event.text
                        has_written.add(type(event))
                    for released in await review.release(event):
                        yield released
        except Misnamed as call:  # only a first attempt may
            first = turn = await asyncio.to_thread(turn_after, model, turn, call.name)
            continue
        if not review.violation:
            return
        if attempt == MAX_ATTEMPTS or not review.may_retry:
            raise InvalidOutput(f"The model wrote nothing valid by attempt {attempt}. {review.violation}")
        turn = await asyncio.to_thread(review.next_turn, model, first, attempt)


async def _attempt(
    model: ChatModel, turn: Turn, state: RequestState, choice: int, counted: bool
) -> AsyncGenerator[ChoiceEvent]:
    job = Job(
        prompt=turn.prompt,
        sampling=turn.sampling,
        key=state.key,
        account=state.account,
        private=state.private,
        forgotten=state.forgotten,
        reuses_cache=turn.conversation.sampling.reuses_cache,
        choice=choice,
        constraint=_constraint(model, turn),
        segments=turn.segments,
        marks=turn.marks,
    )
    state.jobs.append(job)
    usage = state.usage
    reader = _Reader(model, turn, usage)
    unsent: list[int] = []
    async with aclosing(model.engine.generate(job)) as outputs:
        async for output in outputs:
            if not counted:
                counted = True
                usage.prompt_tokens += len(turn.prompt)
                usage.cached_tokens += job.cached_tokens or 0
            if isinstance(output, Token):
                unsent.append(output.id)
                job.taken += 1
            for event in reader.read(output):
                event.choice = choice
                if isinstance(event, Text | Finished):
                    event.tokens, unsent = unsent, []
                if isinstance(event, Finished):
                    job.cancelled = True
                yield event
            if job.cancelled:
                return


def generate_all(model: ChatModel, turns: list[Turn], state: RequestState) -> AsyncGenerator[ChoiceEvent]:
    """Only enough to keep the slots busy are begun: setting up thousands would hold up everybody."""
    choices = [generate(model, turn, state, choice) for choice, turn in enumerate(turns)]
    return merge(choices, at_once=2 * model.engine.slots)
