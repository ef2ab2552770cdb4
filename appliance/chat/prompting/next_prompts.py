"""What the prompts that follow a conversation will begin with. Found by trying its template."""

from collections.abc import Callable
from dataclasses import replace

from appliance.chat.conversation import Conversation, Message
from appliance.chat.prompting.prompt import Prompt
from appliance.engine.kv_cache import MIN_REUSE
from appliance.engine.prefixes.snapshot import common_length
from appliance.errors import InvalidRequest

Render = Callable[[Conversation], Prompt]

# The last tokens before a message's text may merge with it.
_UNSURE = 2


def _tokens(render: Render, conversation: Conversation, messages: list[Message]) -> list[int]:
    try:
        return render(replace(conversation, messages=messages, prefill="")).tokens
    except InvalidRequest:
        return []


def branch_points(render: Render, conversation: Conversation, prompt: list[int]) -> tuple[int, ...]:
    """Where another conversation leaves this prompt, and then where the next turn does; see `Job.marks`."""
    messages = conversation.messages
    if len(prompt) < 2 * MIN_REUSE:
        return ()
    if messages[-1].role == "tool":
        later = [*messages, Message("assistant", "A"), Message("user", "A")]
        return (common_length(prompt, _tokens(render, conversation, later)) or len(prompt),)
    if any(message.role == "assistant" for message in messages):
        return ()
    other = [*(message for message in messages if message.role == "system"), Message("user", "\u00a7")]
    shared = common_length(prompt, _tokens(render, conversation, other)) - _UNSURE
    return (shared, len(prompt)) if shared >= MIN_REUSE else ()


def next_prompt(render: Render, conversation: Conversation, reply: Message) -> Prompt:
    """As far as it does not depend on what the user, or the reply's tools, will say."""

    def with_answer(text: str) -> Prompt:
        answers = [Message("tool", text, tool_call_id=call.id) for call in reply.calls]
        messages = [*conversation.messages, reply, *(answers or [Message("user", text)])]
        return render(replace(conversation, messages=messages, prefill=""))

    one, other = with_answer("A"), with_answer("1")
    length = common_length(one.tokens, other.tokens) - _UNSURE
    return replace(one, tokens=one.tokens[: max(length, 0)])
