import base64

import anthropic
import pytest

from tests.support.inputs import samples, weather

TOOLS = [{"name": "weather", "input_schema": weather.SCHEMA, "cache_control": {"type": "ephemeral"}}]
pytestmark = pytest.mark.parametrize("stream", [False, True])


def messages(server, key=None):
    client = anthropic.Anthropic(
        base_url=server.url, api_key=key or server.key, max_retries=0, _strict_response_validation=True
    )
    return client.messages


def create(server, stream, key=None, **options):
    options = {"model": "default", "max_tokens": 99, "messages": weather.QUESTION} | options
    if not stream:
        return messages(server, key).create(**options)
    with messages(server, key).stream(**options) as events:
        return events.get_final_message()


def test_a_tool_round_trip_with_thinking(qwen, stream):
    qwen.will_say(*weather.SCRIPT)
    options = {"tools": TOOLS, "thinking": {"type": "enabled", "budget_tokens": 1024}}
    first = create(qwen, stream, **options)
    thought, text, call = first.content
    assert (thought.thinking, text.text, call.input) == ("I should look.", "One moment.", {"city": "Oslo"})
    assert (first.stop_reason, bool(thought.signature)) == ("tool_use", True)
    result = {
        "type": "tool_result",
        "tool_use_id": call.id,
        "content": [{"type": "text", "text": "3 degrees"}],
    }
    history = [
        *weather.QUESTION,
        {"role": "assistant", "content": first.content},
        {"role": "user", "content": [result]},
    ]
    second = create(qwen, stream, messages=history, **options)
    assert (second.content[1].text, second.stop_reason) == ("It is 3 °C.", "end_turn")
    weather.assert_round_trip(qwen.prompts[1])


def test_a_begun_reply_and_a_stop_sequence(qwen, stream):
    qwen.will_say(" cold. END more")
    reply = create(
        qwen,
        stream,
        messages=[*weather.QUESTION, {"role": "assistant", "content": "It is"}],
        stop_sequences=["END"],
    )
    assert reply.content[0].text == " cold. "
    assert reply.stop_reason == "stop_sequence"
    assert reply.stop_sequence == "END"
    assert qwen.prompts[0].endswith("</think>\n\nIt is")


def test_an_agents_prompt_is_counted_and_cached(server, stream):
    def options(nonce):
        texts = [f"x-anthropic-billing-header: cch={nonce};", f"You are an agent, number {stream}."]
        return {
            "system": [{"type": "text", "text": text} for text in texts],
            "tools": TOOLS,
            "tool_choice": {"type": "any", "disable_parallel_tool_use": True},
        }

    counted = (
        messages(server).count_tokens(model="default", messages=weather.QUESTION, **options(0)).input_tokens
    )
    first, second = create(server, stream, **options(1)), create(server, stream, **options(2))
    assert first.content[0].name == "weather"
    assert first.usage.input_tokens + first.usage.cache_read_input_tokens == counted
    assert second.usage.cache_read_input_tokens >= counted - 1


def test_a_screenshot_in_a_tool_result_and_a_pdf(senses, stream):
    def block(kind, data):
        return {
            "type": kind,
            "source": {"type": "base64", "media_type": "image/png", "data": base64.b64encode(data).decode()},
        }

    call = {"type": "tool_use", "id": "a", "name": "look", "input": {}}
    result = {
        "type": "tool_result",
        "tool_use_id": "a",
        "content": [block("image", samples.png(7, (320, 320)))],
    }
    history = [
        *weather.QUESTION,
        {"role": "assistant", "content": [call]},
        {"role": "user", "content": [result, block("document", samples.pdf("a"))]},
    ]
    reply = create(senses, stream, model="seeing", messages=history, max_tokens=1)
    assert reply.stop_reason == "max_tokens"
    assert reply.usage.input_tokens + reply.usage.cache_read_input_tokens > 150


def test_errors_have_its_shape(server, stream):
    with pytest.raises(anthropic.AuthenticationError) as refused:
        create(server, stream, key="wrong")
    assert refused.value.body["type"] == "error"
    assert refused.value.body["error"]["type"] == "authentication_error"
    with pytest.raises(anthropic.BadRequestError, match="prompt is too long"):
        create(server, stream, system="word " * 3000)
