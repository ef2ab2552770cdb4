"""The fields with which a chat completion asks for thinking. Each server in OpenAI's style has its own."""

from dataclasses import replace
from typing import Annotated, Any, Literal, get_args

from msgspec import Meta, Struct, field

from appliance.api.openai.sampling_fields import SamplingFields
from appliance.api.shared.template_kwargs import with_template_kwargs
from appliance.api.shared.translation import Effort, ThinkingBudget, effort_variables, first_budget
from appliance.chat.conversation import Conversation


class ReasoningObject(Struct):
    """OpenRouter's."""

    enabled: bool | None = None
    effort: Effort | None = None
    max_tokens: ThinkingBudget | None = None


class ThinkingObject(Struct):
    """Anthropic's, which gateways also send here."""

    type: str | None = None
    budget_tokens: ThinkingBudget | None = None


class ThinkingFields(SamplingFields, kw_only=True):
    chat_template_kwargs: dict[str, Any] = field(default_factory=dict)
    reasoning_effort: Effort | Literal["", "auto", "default"] | None = None
    # Some clients put a flag or a word under these two names, which is ignored.
    reasoning: ReasoningObject | bool | str = field(default_factory=ReasoningObject)
    thinking: ThinkingObject | bool | str = field(default_factory=ThinkingObject)
    reasoning_budget_tokens: ThinkingBudget | None = None  # llama-server's
    thinking_budget_tokens: ThinkingBudget | None = None  # llama-server's
    thinking_token_budget: ThinkingBudget | None = None  # vLLM's
    thinking_budget: ThinkingBudget | None = None
    reasoning_budget_message: Annotated[str, Meta(max_length=1024)] = ""

    def with_thinking(self, conversation: Conversation) -> Conversation:
        reasoning = self.reasoning if isinstance(self.reasoning, ReasoningObject) else ReasoningObject()
        thinking = self.thinking if isinstance(self.thinking, ThinkingObject) else ThinkingObject()
        effort = self.reasoning_effort if self.reasoning_effort in get_args(Effort) else reasoning.effort
        budget = first_budget(
            *(self.reasoning_budget_tokens, self.thinking_budget_tokens, self.thinking_token_budget),
            *(self.thinking_budget, reasoning.max_tokens, thinking.budget_tokens),
        )
        # The first that says anything decides.
        signs = (
            reasoning.enabled,
            thinking.type != "disabled" if thinking.type else None,
            effort != "none" if effort else None,
        )
        thinks = next((sign for sign in signs if sign is not None), bool(budget))
        output = replace(
            conversation.output,
            thinking=thinks,
            thinking_budget=budget,
            budget_message=self.reasoning_budget_message,
            template_variables=effort_variables(effort),
        )
        return with_template_kwargs(replace(conversation, output=output), self.chat_template_kwargs)
