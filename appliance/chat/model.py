"""A loaded model, ready to chat."""

from dataclasses import dataclass

from appliance.chat.conversation import Conversation, Message
from appliance.chat.formats.base import ReplyFormat
from appliance.chat.history import HistoryAdapter
from appliance.chat.prompt import PromptBuilder
from appliance.chat.template import CHATML, ChatTemplate
from appliance.engine.job import Sampling
from appliance.engine.loaded import LoadedModel
from appliance.errors import ApplianceError, InvalidRequest
from appliance.models.catalogue import ModelEntry
from appliance.store.text import decode_text


@dataclass(frozen=True)
class Turn:
    """A conversation that has been checked, and is ready for the engine."""

    conversation: Conversation
    prompt: list[int]
    sampling: Sampling
    starts_thinking: bool


def template_source(entry: ModelEntry) -> str:
    if path := entry.template_path:
        try:
            return decode_text(path.read_bytes(), str(path))
        except OSError as error:
            raise ApplianceError(f"Cannot read the chat template {path}: {error.strerror}.") from error
    metadata = entry.header().metadata
    return str(
        metadata.get("tokenizer.chat_template.tool_use") or metadata.get("tokenizer.chat_template") or CHATML
    )


class ChatModel:
    def __init__(self, loaded: LoadedModel) -> None:
        self.entry = loaded.entry
        self.engine = loaded.engine
        self._tier = loaded.entry.tier
        self.vocabulary = vocabulary = loaded.engine.vocabulary
        source = template_source(self.entry)
        template = ChatTemplate(
            source, vocabulary.text_of(vocabulary.bos), vocabulary.text_of(vocabulary.eos)
        )
        self.format = ReplyFormat()
        self._history = HistoryAdapter(template, self.format)
        self._prompts = PromptBuilder(template, vocabulary, self.format.markers)
        controls = {
            token.id
            for text, token in vocabulary.specials.items()
            if token.control and text not in self.format.markers
        }
        self.silent_tokens = controls | vocabulary.end_tokens

    def prepare(self, conversation: Conversation) -> Turn:
        """Blocks while a long prompt is tokenized."""
        for token in conversation.logit_bias:
            if not 0 <= token < self.vocabulary.size:
                problem = (
                    f"logit_bias names token {token}, but this model's are 0 to {self.vocabulary.size - 1}."
                )
                raise InvalidRequest(problem, param="logit_bias")
        thinking = conversation.thinking
        variables = {"enable_thinking": thinking, "thinking": thinking} | conversation.template_variables
        context = self.engine.context_size
        messages, fallback = conversation.messages, self.entry.config.system_prompt
        if fallback and messages[0].role != "system":
            messages = [Message("system", fallback), *messages]
        prompt = self._prompts.build(self._history.adapt(messages), variables, context)
        values = self._tier.resolve(conversation.sampling, conversation.profile, thinking)
        sampling = Sampling(
            max_tokens=min(int(values.pop("max_tokens")), context - len(prompt.tokens)),
            top_k=int(values.pop("top_k")),
            seed=conversation.seed,
            logit_bias=conversation.logit_bias,
            ignore_eos=conversation.ignore_eos,
            top_logprobs=conversation.top_logprobs,
            **values,
        )
        return Turn(conversation, prompt.tokens, sampling, self.format.opens_thinking(prompt.text))
