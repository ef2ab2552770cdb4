"""A wait is filled with events that reach the SDKs' users, whose timers count those, and that add nothing."""

import pytest

from tests.api.dialects import test_anthropic, test_ollama
from tests.support.inputs import weather
from tests.support.scripted import ScriptedContext, hasten_keep_alives
from tests.tools.conftest import call

CALL = call("weather", city="Oslo")


@pytest.fixture
def slow(qwen, monkeypatch):
    """It waits during the prefill, and in the middle of each call."""
    logits, waited = ScriptedContext._logits, set()
    wait_for_keep_alives = hasten_keep_alives(monkeypatch)

    def waiting(context, sequence):
        calls = context._vocabulary.spell(context._held[sequence]).count(b"<function=weather")
        if calls not in waited:
            waited.add(calls)
            wait_for_keep_alives()
        return logits(context, sequence)

    monkeypatch.setattr("appliance.engine.engine.DELIVERY_SECONDS", 0)  # or output would wait with it
    monkeypatch.setattr(ScriptedContext, "_logits", waiting)
    qwen.will_say(f"One moment.\n{CALL}\n{CALL}")
    return qwen


def assert_every_wait_is_filled(kinds):
    """Each event is "text", "call" or "nothing"."""
    assert kinds.count("call") == 2
    for place in (kinds.index("text"), *(i for i, kind in enumerate(kinds) if kind == "call")):
        assert kinds[place - 2 : place] == ["nothing"] * 2, " ".join(kinds)


def test_chat(slow):
    options = {"model": "default", "messages": weather.QUESTION, "tools": test_ollama.TOOLS}
    deltas = [chunk.choices[0].delta for chunk in slow.sdk.chat.completions.create(**options, stream=True)]
    assert_every_wait_is_filled(
        ["call" if d.tool_calls else "text" if d.content else "nothing" for d in deltas]
    )
    assert "".join(delta.content or "" for delta in deltas) == "One moment."


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_completions(slow):
    slow.will_say("Hi.")
    texts = [c.choices[0].text for c in slow.sdk.completions.create(model="default", prompt="a", stream=True)]
    assert (texts[:2], "".join(texts)) == (["", ""], "Hi.")


def test_responses(slow):
    tools = [{"type": "function", "name": "weather", "parameters": weather.SCHEMA}]
    events = list(slow.sdk.responses.create(model="default", input="Go.", tools=tools, stream=True))
    kinds = {"in_progress": "nothing", "output_text.delta": "text", "function_call_arguments.done": "call"}
    assert_every_wait_is_filled([kind for event in events if (kind := kinds.get(event.type[9:]))])
    assert [event.sequence_number for event in events] == list(range(len(events)))


def test_anthropic_messages(slow):
    options = {"model": "default", "max_tokens": 99, "messages": weather.QUESTION}
    with test_anthropic.messages(slow).stream(**options, tools=test_anthropic.TOOLS) as stream:
        deltas = [event.delta for event in stream if event.type.endswith("_delta")]
        reply = stream.get_final_message()
    assert_every_wait_is_filled(
        [
            "call" if hasattr(d, "partial_json") else "text" if getattr(d, "text", "") else "nothing"
            for d in deltas
        ]
    )
    assert [block.type for block in reply.content] == ["text", "tool_use", "tool_use"]
    assert (reply.content[0].text, reply.stop_reason) == ("One moment.", "tool_use")
    assert reply.usage.input_tokens + reply.usage.cache_read_input_tokens > 100


def test_ollama_chat(slow):
    lines = test_ollama.client(slow).chat("default", weather.QUESTION, tools=test_ollama.TOOLS, stream=True)
    said = [line.message for line in lines]
    assert_every_wait_is_filled(
        ["call" if m.tool_calls else "text" if m.content else "nothing" for m in said]
    )
