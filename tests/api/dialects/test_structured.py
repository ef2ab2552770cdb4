"""Forced calls and schemas on the real starter model, which was never trained for either."""

import json
from concurrent.futures import ThreadPoolExecutor
from typing import Literal

import jsonschema
import openai
import pydantic
import pytest

from tests.support.inputs.schemas import random_schema

ASK = [{"role": "user", "content": "What is the weather in Tokyo?"}]


class Wind(pydantic.BaseModel):
    knots: int = pydantic.Field(ge=0, le=99)


class Weather(pydantic.BaseModel):
    city: str = pydantic.Field(max_length=20)
    unit: Literal["celsius", "fahrenheit"]
    wind: Wind | None


def function(name, parameters=None, **more):
    return {
        "type": "function",
        "function": {"name": name} | ({"parameters": parameters} if parameters else {}) | more,
    }


def named(name):
    return {"type": "function", "function": {"name": name}}


def test_the_sdks_parse_helper(server):
    reply = server.sdk.chat.completions.parse(
        model="default", messages=ASK, response_format=Weather, temperature=0
    )
    assert isinstance(reply.choices[0].message.parsed, Weather)


def test_the_sdks_stream_helper_with_a_schema(server):
    with server.sdk.chat.completions.stream(
        model="default", messages=ASK, response_format=Weather, temperature=0
    ) as stream:
        (done,) = [event for event in stream if event.type == "content.done"]
    assert isinstance(done.parsed, Weather)


def test_the_sdks_helpers_with_a_forced_call(server):
    options = {"model": "default", "messages": ASK, "temperature": 0, "tool_choice": named("Weather")}
    options["tools"] = [openai.pydantic_function_tool(Wind), openai.pydantic_function_tool(Weather)]
    with server.sdk.chat.completions.stream(**options) as stream:
        streamed = stream.get_final_completion()
    for reply in (streamed, server.sdk.chat.completions.parse(**options)):
        choice = reply.choices[0]
        (call,) = choice.message.tool_calls
        assert (choice.finish_reason, choice.message.content) == ("tool_calls", None)
        assert isinstance(call.function.parsed_arguments, Weather)
    result = {"role": "tool", "tool_call_id": call.id, "content": "Sunny."}
    assert server.say(messages=[*ASK, choice.message.to_dict(), result], max_tokens=5)


def test_required_with_a_tool_that_takes_nothing(server):
    reply = server.chat(tools=[function("ping")], tool_choice="required", parallel_tool_calls=False)
    (call,) = reply["choices"][0]["message"]["tool_calls"]
    assert call["function"] == {"name": "ping", "arguments": "{}"}


def test_json_object(server):
    request = [{"role": "user", "content": 'Reply with {"ok": true}'}]
    text = server.say(messages=request, response_format={"type": "json_object"}, temperature=0)
    assert isinstance(json.loads(text), dict)


def test_a_call_cut_off_finishes_as_length(server):
    tool = function(
        "note", {"properties": {"text": {"type": "string", "minLength": 500}}, "required": ["text"]}
    )
    choice = server.chat(tools=[tool], tool_choice="required", max_tokens=40)["choices"][0]
    assert (choice["finish_reason"], choice["message"]) == ("length", {"role": "assistant", "content": ""})


def test_no_tools_are_injected_where_the_template_has_none(server):
    sizes = [
        server.chat(max_tokens=1, **extra)["usage"]["prompt_tokens"] for extra in ({}, {"sogni_tools": False})
    ]
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize(
    ("inner", "cause"),
    [
        ({"type": "array", "uniqueItems": True, "items": {"enum": [1]}, "minItems": 2}, "minItems"),
        ({"type": "string", "pattern": "(b"}, "pattern"),
        ({"type": "strng"}, "strng"),
        ({"$ref": "#/$defs/Missing"}, "Missing"),
        ({"$ref": "https://schemas.invalid/a.json"}, "schemas.invalid"),
        ({"type": "integer", "minimum": 2, "maximum": 1}, "minimum"),
        ({"type": "object", "properties": [], "required": 1}, "properties"),
        ({"allOf": 3, "anyOf": "a"}, "Of"),
    ],
)
def test_a_schema_that_cannot_compile_is_placed(server, inner, cause):
    schema = {"type": "object", "properties": {"a": {"type": "string"}, "b": inner}, "required": ["b"]}
    for fields, owner in (
        ({"tools": [function("fine"), function("broken", schema, strict=True)]}, "the tool broken"),
        ({"response_format": {"type": "json_schema", "json_schema": {"schema": schema}}}, "response_format"),
    ):
        response = server.post(stream=True, **fields)
        assert response.status_code == 400
        assert all(words in response.json()["error"]["message"] for words in (owner, "properties.b:", cause))


@pytest.mark.parametrize(
    ("fields", "param"),
    [
        ({"tools": [function("")]}, "tools[0].function.name"),
        ({"tools": [function("a", {"type": "array"}, strict=True)]}, "tools[0].function.parameters"),
        ({"tools": [{"type": "web_search"}]}, "tools[0].type"),
        ({"tools": [function("a")], "tool_choice": named("b")}, "tool_choice"),
        ({"tool_choice": "required", "sogni_tools": False}, "tool_choice"),
        ({"tool_choice": named("compose_lyrics"), "n": 2}, "tool_choice"),
        ({"sogni_tools": "everything"}, "sogni_tools"),
        ({"response_format": {"type": "json_schema"}}, "response_format.json_schema.schema"),
        ({"tool_choice": {"type": "function"}}, "tool_choice.function"),
        ({"tool_choice": {"type": "allowed_tools"}}, "tool_choice.allowed_tools"),
        ({"tool_choice": {"type": "allowed_tools", "allowed_tools": {"tools": [named("b")]}}}, "tool_choice"),
    ],
)
def test_a_bad_tool_field_is_named(server, fields, param):
    response = server.post(**fields)
    assert (response.status_code, response.json()["error"]["param"]) == (400, param)


@pytest.mark.timeout(1800)
@pytest.mark.parametrize("count", [8, pytest.param(200, marks=pytest.mark.slow)])
def test_every_finished_output_of_a_random_schema_validates(server, count):
    def finishes(number, seed):
        schema = random_schema(number)
        response_format = {"type": "json_schema", "json_schema": {"name": "thing", "schema": schema}}
        request = [{"role": "user", "content": "Describe a city, briefly, in JSON."}]
        options = {"seed": seed, "temperature": 0.8, "max_tokens": 200 + 50 * (seed - number)}
        choice = server.chat(messages=request, response_format=response_format, **options)["choices"][0]
        if choice["finish_reason"] == "stop":
            value = json.loads(choice["message"]["content"])
            jsonschema.validate(value, schema, format_checker=jsonschema.FormatChecker())
        return choice["finish_reason"] == "stop"

    def finishes_at_some_try(number):
        return any(finishes(number, seed) for seed in range(number, number + 20))

    with ThreadPoolExecutor(8) as threads:
        finished = threads.map(finishes_at_some_try, range(count))
    assert [number for number, did in enumerate(finished) if not did] == []
