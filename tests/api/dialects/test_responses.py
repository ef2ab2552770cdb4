import openai
import pydantic
import pytest

from tests.support.inputs import samples, weather
from tests.support.inputs.samples import uri

TOOLS = [{"type": "function", "name": "weather", "parameters": weather.SCHEMA}]


def strict(server, key=None):
    """It refuses any reply or event that departs from the SDK's types."""
    return openai.OpenAI(
        base_url=f"{server.url}/v1", api_key=key or server.key, _strict_response_validation=True
    )


def create(server, stream, **options):
    if not stream:
        return strict(server).responses.create(model="default", **options)
    events = list(strict(server).responses.create(model="default", stream=True, **options))
    assert [event.sequence_number for event in events] == list(range(len(events)))
    final = events[-1].response
    assert [event.item for event in events if event.type == "response.output_item.done"] == final.output
    assert "".join(e.delta for e in events if e.type == "response.output_text.delta") == final.output_text
    return final


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("history", ["id", "items", "references"])
def test_a_tool_round_trip_with_reasoning(qwen, stream, history):
    qwen.will_say(*weather.SCRIPT)
    options = {"tools": TOOLS, "reasoning": {"effort": "low"}}
    first = create(qwen, stream, input=weather.QUESTION, instructions="Be brief.", **options)
    thought, _, call = first.output
    assert thought.summary[0].text == "I should look."
    assert first.output_text == "One moment."
    assert call.arguments == '{"city": "Oslo"}'
    result = {"type": "function_call_output", "call_id": call.call_id, "output": "3 degrees"}
    options |= {
        "id": {"previous_response_id": first.id, "input": [result]},
        "items": {"input": [*weather.QUESTION, *first.output, result]},
        "references": {"input": [*weather.QUESTION, *({"id": item.id} for item in first.output), result]},
    }[history]
    assert create(qwen, stream, **options).output_text == "It is 3 °C."
    weather.assert_round_trip(qwen.prompts[1])
    assert ["Be brief." in prompt for prompt in qwen.prompts] == [True, False]


def test_the_whole_event_sequence(qwen):
    qwen.will_say(weather.SCRIPT[0])
    with qwen.sdk.responses.stream(
        model="default", input="Hi", tools=TOOLS, reasoning={"effort": "high"}
    ) as stream:
        kinds = [event.type.removeprefix("response.") for event in stream]
    assert " ".join(kind for kind, before in zip(kinds, ["", *kinds], strict=False) if kind != before) == (
        "created in_progress output_item.added reasoning_summary_part.added reasoning_summary_text.delta "
        "reasoning_summary_text.done reasoning_summary_part.done output_item.done "
        "output_item.added content_part.added output_text.delta output_text.done content_part.done "
        "output_item.done output_item.added function_call_arguments.delta function_call_arguments.done "
        "output_item.done completed"
    )


@pytest.mark.parametrize("stream", [False, True])
def test_the_real_model_calls_and_is_cut_off(server, stream):
    call = create(
        server, stream, input="Oslo?", tools=TOOLS, tool_choice={"type": "function", "name": "weather"}
    )
    assert [(item.type, item.name) for item in call.output] == [("function_call", "weather")]
    cut = create(
        server, stream, input="Tell a long story.", max_output_tokens=3, temperature=9, top_logprobs=2
    )
    assert cut.status == "incomplete"
    assert cut.incomplete_details.reason == "max_output_tokens"
    assert cut.usage.output_tokens == 3
    assert (cut.temperature, len(cut.output[0].content[0].logprobs)) == (2, 3)


def test_text_formats(server):
    class Verdict(pydantic.BaseModel):
        fine: bool

    assert isinstance(
        server.sdk.responses.parse(model="default", input="Fine?", text_format=Verdict).output_parsed, Verdict
    )
    nested = {"format": {"type": "json_schema", "json_schema": {"name": "a", "schema": {"const": 7}}}}
    assert (
        server.http.post("/v1/responses", json={"input": "a", "text": nested}).json()["output"][0]["content"][
            0
        ]["text"]
        == "7"
    )


def test_stored_responses_are_private_to_their_key(server):
    mine, theirs = strict(server).responses, strict(server, server.add_key("responses")).responses
    first = mine.create(model="default", input="Hello!", max_output_tokens=2)
    assert mine.retrieve(first.id) == first
    unstored = mine.create(
        model="default", input="More", previous_response_id=first.id, max_output_tokens=1, store=False
    )
    assert unstored.usage.input_tokens_details.cached_tokens >= first.usage.input_tokens
    for attempt in (
        lambda: theirs.retrieve(first.id),
        lambda: theirs.delete(first.id),
        lambda: theirs.create(model="default", input="a", previous_response_id=first.id),
        lambda: theirs.create(model="default", input=[{"id": first.output[0].id}]),
        lambda: mine.retrieve(unstored.id),
        lambda: mine.delete(first.id) or mine.retrieve(first.id),
    ):
        with pytest.raises(openai.NotFoundError):
            attempt()


def test_images_and_files(senses):
    parts = [
        {"type": "input_text", "text": "What is this?"},
        {"type": "input_image", "image_url": uri(samples.png())},
        {"type": "input_file", "filename": "a.txt", "file_data": uri(b"one two three").partition(",")[2]},
    ]
    sizes = [
        senses.sdk.responses.create(
            model="seeing", input=[{"role": "user", "content": parts[:count]}], max_output_tokens=1
        ).usage.input_tokens
        for count in (1, 2, 3)
    ]
    assert sizes[0] + 15 < sizes[1] < sizes[2] - 3


@pytest.mark.parametrize(
    ("fields", "param"),
    [
        ({"input": []}, "input"),
        ({"input": [{"type": "message"}]}, "input[0]"),
        ({"input": [{"type": "compaction"}]}, "input[0].type"),
        ({"input": [{"type": "function_call_output", "output": {}}]}, "input[0].output"),
        ({"tools": [{"type": "shell"}], "tool_choice": {"type": "shell"}}, "tool_choice"),
        ({"tools": [{"type": "shell"}], "tool_choice": "required"}, "tool_choice"),
        ({"background": True}, "background"),
        ({"tools": [{"type": "function"}]}, "tools[0].name"),
        ({"text": {"format": {"type": "json_schema"}}}, "text.format.schema"),
    ],
)
def test_a_bad_field_is_named(server, fields, param):
    assert server.http.post("/v1/responses", json={"input": "a"} | fields).json()["error"]["param"] == param
