"""Replies that the starter model cannot be made to give."""

import pytest

from tests.support.server import HELLO


@pytest.mark.parametrize(
    "switch", [{"reasoning_effort": "low"}, {"chatTemplateKwargs": {"enable_thinking": True}}]
)
def test_thinking_goes_to_its_own_field(qwen, switch):
    qwen.will_say("They greet me. END\n</think>\n\nHello. END Bye.")
    reply = qwen.chat(stop=" END", logprobs=True, **switch)
    choice = reply["choices"][0]
    assert qwen.prompts[0].endswith("assistant\n<think>\n")
    assert choice["message"] == {
        "role": "assistant",
        "content": "Hello.",
        "reasoning_content": "They greet me. END",
    }
    assert "greet" not in str(choice["logprobs"])
    assert (
        0
        < reply["usage"]["completion_tokens_details"]["reasoning_tokens"]
        < reply["usage"]["completion_tokens"]
    )


@pytest.mark.parametrize("switch", [{}, {"reasoning_effort": "none"}])
def test_unasked_thinking_is_dropped(qwen, switch):
    qwen.will_say("<think>\nSecret.\n</think>\n\nHello.")
    assert qwen.chat(**switch)["choices"][0]["message"] == {"role": "assistant", "content": "Hello."}
    assert qwen.prompts[0].endswith("<think>\n\n</think>\n\n")


def test_streamed_thinking(qwen):
    qwen.will_say("Hm.\n</think>\n\nHello.")
    chunks = qwen.sdk.chat.completions.create(
        model="default", messages=HELLO, reasoning_effort="high", stream=True
    )
    deltas = [chunk.choices[0].delta.to_dict() for chunk in chunks]
    assert "".join(delta.get("reasoning_content", "") for delta in deltas) == "Hm."
    assert "".join(delta.get("content", "") for delta in deltas) == "Hello."


def test_a_character_may_span_tokens(qwen):
    qwen.will_say([qwen.vocabulary.pieces.index(bytes([byte])) for byte in "é🙂".encode()])
    chunks = qwen.sdk.chat.completions.create(model="default", messages=HELLO, stream=True)
    assert [text for chunk in chunks if (text := chunk.choices[0].delta.content)] == ["é", "🙂"]


def test_a_late_system_message_suits_qwens_template(qwen):
    qwen.will_say("Fine.")
    messages = [
        *HELLO,
        {"role": "assistant", "content": "Hi."},
        {"role": "system", "content": "Be brief."},
        *HELLO,
    ]
    assert qwen.say(messages=messages) == "Fine."
    assert "Hi.<|im_end|>\n<|im_start|>user\nBe brief." in qwen.prompts[0]
