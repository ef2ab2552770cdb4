"""The fields that chat completions and plain completions share."""

import re
from typing import Annotated

from msgspec import Meta, Struct, field

from appliance.api.openai.constraint_fields import ConstraintFields
from appliance.api.shared.prompts import Prompts, prompt_texts
from appliance.api.shared.timings import StreamFigures
from appliance.api.shared.translation import Attachments, EndUser, StopString, StopStrings, stop_strings
from appliance.chat.conversation import Conversation, RawPrompt, SamplingOptions
from appliance.errors import invalid
from appliance.models.tiers import Preset
from appliance.service.vectors import each_text

MAX_CHOICES = 128
_MAX_BIASED_TEXT = 1024

Choices = Annotated[int, Meta(ge=1, le=MAX_CHOICES)]
Bias = float | bool  # false forbids the token


class StreamOptions(Struct):
    include_usage: bool = False


class AdapterScale(Struct):
    id: int
    scale: float = 0


class SamplingFields(ConstraintFields, kw_only=True):
    model: str | None = None
    stream: bool = False
    stream_options: StreamOptions = field(default_factory=StreamOptions)
    max_tokens: int | None = None
    max_completion_tokens: int | None = None
    temperature: float | None = None
    top_p: float | None = None
    top_k: int | None = None
    min_p: float | None = None
    repetition_penalty: float | None = None
    frequency_penalty: float | None = None
    presence_penalty: float | None = None
    stop: StopString | StopStrings | None = None
    seed: int | None = None
    n: Choices = 1
    logit_bias: dict[str, Bias] | list[tuple[int | str, Bias]] = field(default_factory=dict)
    user: EndUser = ""
    # llama-server's.
    n_predict: int | None = None
    n_cmpl: Choices | None = None
    repeat_penalty: float | None = None
    cache_prompt: bool = True
    timings_per_token: bool = False
    return_progress: bool = False
    n_indent: int = 0
    t_max_predict_ms: float = 0
    lora: list[AdapterScale] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.n = self.n_cmpl or self.n
        limits = self.n_predict, self.max_completion_tokens, self.max_tokens
        limit = next((limit for limit in limits if limit is not None), None)
        self.max_tokens = None if limit == -1 else limit  # llama-server's clients send that for "no limit"
        if self.repetition_penalty is None:
            self.repetition_penalty = self.repeat_penalty

    def figures(self) -> StreamFigures:
        return StreamFigures(per_token=self.timings_per_token, progress=self.return_progress)

    def raw_conversation(self, prompts: Prompts, suffix: str = "") -> Conversation:
        attachments = Attachments()
        texts = each_text(prompt_texts(prompts, attachments, "prompt"), "prompt")
        if len(texts) * self.n > MAX_CHOICES:
            raise invalid("prompt", f"The prompts times n may be at most {MAX_CHOICES}.")
        raw = tuple(RawPrompt(text, suffix) for text in texts)
        return self.with_constraint(
            Conversation(
                messages=[], raw=raw, attachments=tuple(attachments), sampling=self.sampling_options()
            )
        )

    def sampling_options(self) -> SamplingOptions:
        biases = self.logit_bias.items() if isinstance(self.logit_bias, dict) else self.logit_bias
        by_id = isinstance(self.logit_bias, dict)
        return SamplingOptions(
            preset=Preset(**{name: getattr(self, name) for name in Preset.__struct_fields__}),
            chain=self.chain(),
            stop=stop_strings(self.stop),
            min_indent=max(self.n_indent, 0),
            line_seconds=max(self.t_max_predict_ms, 0) / 1000,
            seed=None if self.seed == -1 else self.seed,
            choices=self.n,
            logit_bias={
                _biased(named, by_id): -100 if bias is False else min(max(bias, -100), 100)
                for named, bias in biases
                if bias is not True
            },
            ignore_eos=self.ignore_eos,
            reuses_cache=self.cache_prompt,
            adapter_scales={adapter.id: adapter.scale for adapter in self.lora},
        )


def _biased(named: int | str, digits_are_ids: bool) -> int | str:
    if isinstance(named, str) and len(named) > _MAX_BIASED_TEXT:
        raise invalid("logit_bias", f"A text may have up to {_MAX_BIASED_TEXT} characters.")
    return int(named) if digits_are_ids and re.fullmatch(r"-?[0-9]+", str(named)) else named
