"""`chat_template_kwargs`, which llama-server takes in each of its dialects."""

from dataclasses import replace
from typing import Any

from appliance.chat.conversation import Conversation
from appliance.chat.templates.template import RESERVED_VARIABLES
from appliance.errors import InvalidRequest, invalid


def with_template_kwargs(conversation: Conversation, kwargs: dict[str, Any]) -> Conversation:
    """They win over the request's other ways to say the same."""
    variables = {name: value for name, value in kwargs.items() if value is not None}
    if reserved := RESERVED_VARIABLES & variables.keys():
        raise InvalidRequest(
            f"chat_template_kwargs may not set {min(reserved)}.", param="chat_template_kwargs"
        )
    unnamed = variables.get("thinking", conversation.output.thinking)
    thinks = variables.pop("enable_thinking", variables.pop("enableThinking", unnamed))
    if not isinstance(thinks, bool):
        raise invalid("chat_template_kwargs.enable_thinking", "Expected true or false.")
    variables = conversation.output.template_variables | variables
    return replace(
        conversation, output=replace(conversation.output, thinking=thinks, template_variables=variables)
    )
