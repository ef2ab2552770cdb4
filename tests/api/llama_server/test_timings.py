import pytest

from tests.api.llama_server.calls import answer, chunks
from tests.support.server import HELLO

ASKED = {"messages": HELLO, "prompt": "Hello!", "max_tokens": 4, "ignore_eos": True}
ROUTES = ["/v1/chat/completions", "/v1/completions"]


@pytest.mark.parametrize("path", ROUTES)
def test_timings_agree_with_the_usage(server, path):
    whole = answer(server, path, **ASKED)
    last = chunks(server, path, **ASKED, stream_options={"include_usage": True})[-1]
    for reply in (whole, last):
        timings, usage = reply["timings"], reply["usage"]
        assert timings["cache_n"] == usage["prompt_tokens_details"]["cached_tokens"]
        assert timings["cache_n"] + timings["prompt_n"] == usage["prompt_tokens"]
        assert timings["predicted_n"] == usage["completion_tokens"] == 4
        assert timings["prompt_per_second"] == pytest.approx(
            1000 * timings["prompt_n"] / timings["prompt_ms"]
        )
        assert timings["predicted_per_second"] == pytest.approx(1000 * 3 / timings["predicted_ms"])


@pytest.mark.parametrize("path", [*ROUTES, "/completion"])
def test_a_stream_has_them_at_its_end_or_with_each_token(qwen, path):
    qwen.will_say("one two three", "one two three")
    asked = {"messages": HELLO, "prompt": "Hello!"}
    for each_token, counts in ((False, [4]), (True, [1, 2, 3, 4])):  # the end token counts
        streamed = chunks(qwen, path, **asked, timings_per_token=each_token)
        assert [chunk["timings"]["predicted_n"] for chunk in streamed if "timings" in chunk] == counts


@pytest.mark.parametrize("path", ["/v1/chat/completions", "/completion"])
def test_progress_through_a_prompt_is_told_until_it_is_read(qwen, path):
    qwen.will_say("one two three")
    streamed = chunks(qwen, path, messages=HELLO, prompt="Hello!", return_progress=True)
    *earlier, done = [chunk["prompt_progress"] for chunk in streamed if "prompt_progress" in chunk]
    timings = streamed[-1]["timings"]
    assert done["processed"] == done["total"] == timings["cache_n"] + timings["prompt_n"]
    assert all(progress["processed"] < done["total"] for progress in earlier)


def test_a_responses_stream_has_both(qwen):
    qwen.will_say("one two")
    events = chunks(qwen, "/v1/responses", input="Hello!", timings_per_token=True, return_progress=True)
    assert [event["sequence_number"] for event in events] == [*range(len(events))]
    *_, read = (event for event in events if "prompt_progress" in event)
    assert read["type"] == "response.in_progress"
    assert read["prompt_progress"]["processed"] == events[-1]["response"]["usage"]["input_tokens"]
    counts = [(event["type"], event["timings"]["predicted_n"]) for event in events if "timings" in event]
    assert counts == [
        ("response.output_text.delta", 1),
        ("response.output_text.delta", 2),
        ("response.completed", 3),
    ]
