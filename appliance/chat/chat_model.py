"""A loaded model, ready to chat."""

import math
from dataclasses import dataclass, replace

from appliance.chat.chat_style import ChatStyle, template_source
from appliance.chat.conversation import (
    Conversation,
    Infill,
    Message,
    OutputFormat,
    RawPrompt,
    SamplingOptions,
)
from appliance.chat.formats.raw import Raw
from appliance.chat.formats.reply_format import Expectation, ReplyFormat
from appliance.chat.grammar.gbnf import Gbnf
from appliance.chat.grammar.loosening import answer_document, tool_document
from appliance.chat.grammar.matcher import Compiler, Matcher
from appliance.chat.prompting.field_notes import field_notes
from appliance.chat.prompting.infill import infill_prompt
from appliance.chat.prompting.next_prompts import branch_points
from appliance.chat.prompting.prompt import Prompt, PromptBuilder
from appliance.chat.prompting.read_ahead import ReadAhead
from appliance.chat.templates.template import ChatTemplate
from appliance.chat.thinking_budget import Budget, closings
from appliance.engine.engine import Engine
from appliance.engine.job import Sampling, Segment
from appliance.engine.loading.loaded import LoadedModel
from appliance.errors import InvalidRequest, invalid
from appliance.models.entry import ModelEntry


@dataclass(frozen=True)
class Turn:
    """A conversation that has been checked, and is ready for the engine."""

    conversation: Conversation
    prompt: list[int]
    sampling: Sampling
    expected: Expectation
    matcher: Matcher | None
    format: ReplyFormat
    segments: dict[int, Segment]
    marks: tuple[int, ...] = ()  # see `Job.marks`
    shows_reasoning: bool = False
    budget: Budget | None = None
    truncated: bool = False


def require_scales(entry: ModelEntry, asked: dict[int, float]) -> None:
    """An adapter that is not named has the scale 0."""
    scales = {index: adapter.scale for index, adapter in enumerate(entry.config.adapters)}
    for index in asked | scales:
        if not math.isclose(asked.get(index, 0), scales.get(index, 0), abs_tol=1e-6):
            has = f"runs adapter {index} at the scale {scales[index]:g}" if index in scales else None
            raise invalid(
                "lora",
                f"{entry.id} {has or f'has no adapter {index}'}, and a request cannot change that. "
                "List the model again in models.toml with other `adapters`, and ask for it by that name.",
            )


class ChatModel:
    def __init__(self, loaded: LoadedModel) -> None:
        assert isinstance(loaded.engine, Engine)
        self.entry = entry = loaded.entry
        self.engine = loaded.engine
        self.projector = loaded.projector
        self.vocabulary = vocabulary = loaded.engine.vocabulary
        self._tier, self._own_sampling = entry.tier, entry.own_sampling
        ends = vocabulary.text_of(vocabulary.bos), vocabulary.text_of(vocabulary.eos)
        style = ChatStyle(ChatTemplate(template_source(entry), *ends), entry.config.format)
        self.format, self.abilities = style.format, style.abilities
        self._history, self._switches, markers = style.history, style.switches, style.format.markers
        self._prompts = PromptBuilder(style.template, vocabulary, markers)
        self.read_ahead = ReadAhead(self.engine, self.prompt, entry.config.read_ahead)
        self._closings = [*map(self._prompts.continuation, closings(self._history.writer, self.format))]
        self.silent_tokens = vocabulary.silent_tokens(markers)
        self._compiler = Compiler(vocabulary, self.silent_tokens, markers, self.format.closers)

    def prepare_all(self, conversation: Conversation) -> list[Turn]:
        """One for each choice."""
        turns = [self.prepare(conversation, raw) for raw in conversation.raw] or [self.prepare(conversation)]
        return [turn for turn in turns for _ in range(conversation.sampling.choices)]

    def prepare(
        self, conversation: Conversation, raw: RawPrompt | Infill | None = None, *, holds_names: bool = False
    ) -> Turn:
        """Blocks while a long prompt is tokenized or a grammar compiled."""
        context, reply_format = self.engine.context_size, Raw() if raw else self.format
        if conversation.sampling.adapter_scales:
            require_scales(self.entry, conversation.sampling.adapter_scales)
        if isinstance(raw, Infill):
            prompt = infill_prompt(self.vocabulary, raw, context, conversation.sampling.preset.max_tokens)
        else:
            prompt = (
                self._prompts.raw(raw, context, conversation.inserts) if raw else self.prompt(conversation)
            )
        prompt.require_fit(context)
        sampling = self._sampling(
            conversation.sampling, conversation.output.thinking, context - len(prompt.tokens)
        )
        expected = _expectation(conversation, reply_format.opens_thinking(prompt.text))
        if conversation.output.grammar:
            expected = replace(expected, gbnf=Gbnf(conversation.output.grammar, self.vocabulary.specials))
        expected = replace(expected, may_misname=expected.free and not holds_names)
        constrained = expected.tools or expected.answer or expected.gbnf
        matcher = self._compiler.compile(reply_format.grammar(expected)) if constrained else None
        marked = self.engine.needs_checkpoints and not raw
        marks = branch_points(self.prompt, conversation, prompt.tokens) if marked else ()
        # A model that cannot be told not to think would seem stuck, and needs its thinking back after a call.
        unstoppable = expected.thinking == "open" or not self._switches.can_stop_thinking
        return Turn(
            conversation,
            prompt.tokens,
            sampling,
            expected,
            matcher,
            reply_format,
            prompt.segments,
            marks,
            shows_reasoning=conversation.output.thinking or unstoppable,
            budget=None if raw else self._budget(conversation.output),
            truncated=prompt.truncated,
        )

    def _budget_tokens(self, output: OutputFormat) -> int | None:
        asked = output.thinking_budget
        return self.entry.config.thinking_budget if asked is None else asked

    def _budget(self, output: OutputFormat) -> Budget | None:
        if (tokens := self._budget_tokens(output)) is None:
            return None
        last_words = self.vocabulary.tokenize(output.budget_message, continues=True)
        return Budget(tokens, self._closings, last_words)

    def count_tokens(self, text: str) -> int:
        """Stops once the text is known not to fit the context."""
        return self._prompts.count(text, self.engine.context_size)

    def prompt(self, conversation: Conversation) -> Prompt:
        prompt, notes = self._render(conversation), field_notes(conversation)
        # The caller did not count on them, so they must leave the answer most of its room.
        if notes and self.count_tokens(notes) <= (self.engine.context_size - len(prompt.tokens)) // 4:
            return self._render(conversation.with_note(notes))
        return prompt

    def _render(self, conversation: Conversation) -> Prompt:
        messages, fallback = conversation.messages, self.entry.config.system_prompt
        if fallback and messages[0].role != "system":
            messages = [Message("system", fallback), *messages]
        offered = () if conversation.tools.choice == "none" else conversation.tools.specs
        tools = [tool for tool in offered if tool.name not in conversation.tools.unlisted]
        stated = self.entry.config.template_variables | conversation.output.template_variables
        # Seed-OSS is trained to plan for a budget.
        if (budget := self._budget_tokens(conversation.output)) is not None:
            stated = {"thinking_budget": budget} | stated
        variables = self._switches.variables(conversation.output.thinking, stated)
        history, listed = self._history.adapt(messages, tools, variables)
        return self._prompts.build(
            history, variables | listed, self.engine.context_size, conversation.inserts, conversation.prefill
        )

    def _bias(self, options: SamplingOptions) -> dict[int, float]:
        bias: dict[int, float] = {}
        size = self.vocabulary.size
        for named, value in options.logit_bias.items():
            if isinstance(named, str):
                bias |= dict.fromkeys(self.vocabulary.tokenize(named), value)
            elif 0 <= named < size:
                bias[named] = value
            elif value > 0:  # a token that does not exist is as unlikely as can be
                problem = f"logit_bias names token {named}, but this model's are 0 to {size - 1}."
                raise InvalidRequest(problem, param="logit_bias")
        return bias

    def _sampling(self, options: SamplingOptions, thinking: bool, room: int) -> Sampling:
        asked = options.preset
        values = self._tier.resolve(asked, options.profile, thinking, self._own_sampling)
        # llama-server's clients turn top_k off with 0, which a tier's lower limit would make greedy.
        if options.chain and asked.top_k is not None and asked.top_k <= 0 < values["top_k"]:
            values["top_k"] = max(self._tier.limits.top_k or [0])
        return Sampling(
            max_tokens=min(int(values.pop("max_tokens")), room),
            top_k=int(values.pop("top_k")),
            repetition_penalty=max(values.pop("repetition_penalty"), 0.01),  # logits are divided by it
            seed=options.seed,
            chain=options.chain,
            logit_bias=self._bias(options),
            ignore_eos=options.ignore_eos,
            top_logprobs=options.top_logprobs,
            **values,
        )


def _expectation(conversation: Conversation, thinking_is_open: bool) -> Expectation:
    tools = {}
    for index, tool in enumerate(conversation.tools.specs):
        # With "none", the grammar needs only the names, to keep a call from starting.
        offered = replace(tool, parameters={}) if conversation.tools.choice == "none" else tool
        document = tool_document(offered, f"tools[{index}].function.parameters")
        if conversation.tools.forced in (None, tool.name) and tool.name not in conversation.tools.shown_only:
            tools[tool.name] = document
    schema = conversation.output.schema
    return Expectation(
        tools=tools,
        calls=conversation.tools.choice,
        parallel=conversation.tools.parallel and not conversation.tools.forced,
        answer=None if schema is None else answer_document(schema),
        thinking="open" if thinking_is_open else "allowed" if conversation.output.thinking else "off",
    )
