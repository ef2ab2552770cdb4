"""The bodies of /completion and /infill."""

from dataclasses import replace
from typing import Annotated

from msgspec import Meta, Struct, field

from appliance.api.openai.sampling_fields import SamplingFields
from appliance.api.shared.prompts import Prompts
from appliance.chat.conversation import Conversation, Infill, SamplingOptions
from appliance.engine.job import Chain

_TokenCount = Annotated[int, Meta(le=100)]
_FieldPath = Annotated[str, Meta(max_length=128)]


class NativeFields(SamplingFields, kw_only=True):
    n_probs: _TokenCount | None = None
    logprobs: _TokenCount | bool = 0
    post_sampling_probs: bool = False
    return_tokens: bool = False
    response_fields: Annotated[list[_FieldPath], Meta(max_length=128)] = field(default_factory=list)

    def chain(self) -> Chain:
        """Always llama.cpp's, so that the same values mean what they mean in llama-server."""
        return Chain(**self._settings(), post_sampling_probs=self.post_sampling_probs)

    def sampling_options(self) -> SamplingOptions:
        count = int(self.logprobs) if self.n_probs is None else self.n_probs
        return replace(super().sampling_options(), top_logprobs=count if count > 0 else None)


class NativeCompletion(NativeFields, kw_only=True):
    prompt: Prompts

    def conversation(self) -> Conversation:
        return self.raw_conversation(self.prompt)


class OtherFile(Struct):
    text: str
    filename: str = "tmp"


class InfillRequest(NativeFields, kw_only=True):
    input_prefix: str = ""
    input_suffix: str = ""
    input_extra: Annotated[list[OtherFile], Meta(max_length=1024)] = field(default_factory=list)
    prompt: str = ""  # the line so far

    def conversation(self) -> Conversation:
        files = tuple((file.filename, file.text) for file in self.input_extra)
        gap = Infill(self.input_prefix + self.prompt, self.input_suffix, files)
        return self.with_constraint(Conversation(messages=[], raw=(gap,), sampling=self.sampling_options()))
