"""Values that only a check of the finished reply can keep out."""

import json

import pytest

from appliance.chat.reply import review
from appliance.engine.engine import Engine
from tests.api.dialects.test_structured import function
from tests.support.scripted import ScriptedContext, hasten_keep_alives
from tests.support.server import HELLO
from tests.tools.conftest import call

TAGS = {"type": "array", "items": {"type": "string"}, "uniqueItems": True}
SCHEMA = {"type": "object", "properties": {"tags": TAGS}, "required": ["tags"]}
GOOD, BAD = '{"tags": ["kiwi", "apple"]}', '{"tags": ["dog", "dog"]}'
FORMAT = {"type": "json_schema", "schema": SCHEMA, "name": "tags"}
ASK = {"model": "default", "messages": HELLO, "max_tokens": 99}
STRICT = {"name": "tag", "strict": True}


def as_format(schema):
    return {"type": "json_schema", "json_schema": {"schema": schema}}


ANSWERS = {
    "/v1/chat/completions": ASK | {"response_format": as_format(SCHEMA)},
    "/v1/responses": {"input": "Go.", "text": {"format": FORMAT}},
    "/v1/messages": ASK | {"output_config": {"format": FORMAT}},
    "/api/chat": ASK | {"format": SCHEMA},
    "/api/generate": {"prompt": "Go.", "raw": True, "format": SCHEMA},
}
CALLS = {
    "/v1/chat/completions": ASK | {"tools": [function("tag", SCHEMA, strict=True)]},
    "/v1/responses": {"input": "Go.", "tools": [STRICT | {"type": "function", "parameters": SCHEMA}]},
    "/v1/messages": ASK | {"tools": [STRICT | {"input_schema": SCHEMA}]},
}
CASES = [(path, body, GOOD, BAD) for path, body in ANSWERS.items()] + [
    (path, body, call("tag", **json.loads(GOOD)), call("tag", **json.loads(BAD)))
    for path, body in CALLS.items()
]


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("case", range(len(CASES)))
def test_an_invalid_value_is_tried_again_and_never_sent(qwen, case, stream):
    path, body, good, bad = CASES[case]
    qwen.will_say(bad, bad, good)
    response = qwen.http.post(path, json=body | {"stream": stream})
    assert (response.status_code, "dog" in response.text, "apple" in response.text) == (200, False, True)
    assert ("has non-unique elements" in qwen.prompts[2]) == ("raw" not in body)

    qwen.will_say(bad, bad, bad, good)
    response = qwen.http.post(path, json=body | {"stream": stream})
    assert (response.status_code, len(qwen.prompts)) == (200 if stream else 502, 3)
    assert "breaks its schema at $.tags" in response.text.partition('"error"')[2]
    assert "dog" not in response.text.partition("breaks its schema")[0]


def test_usage_has_the_prompt_once_and_every_attempts_tokens(qwen):
    def usage(*script):
        qwen.will_say(*script)
        return qwen.chat(response_format=as_format(SCHEMA))["usage"]

    once, twice = usage(GOOD), usage(BAD, GOOD)
    assert twice["prompt_tokens"] == once["prompt_tokens"]
    assert twice["completion_tokens"] > once["completion_tokens"] * 1.5


def test_words_before_calls_are_said_once_and_no_call_of_a_failed_attempt_is_sent(qwen):
    first = ["Tagging.\n", call("tag", tags=["fig"]), call("tag", tags=["dog", "dog"])]
    qwen.will_say("\n".join(first), call("tag", tags=["apple"]))
    message = qwen.chat(**CALLS["/v1/chat/completions"])["choices"][0]["message"]
    assert message["content"] == "Tagging."
    assert [made["function"]["arguments"] for made in message["tool_calls"]] == ['{"tags": ["apple"]}']


def test_a_tool_that_is_not_strict_is_not_checked(qwen):
    qwen.will_say(call("tag", tags=["dog", "dog"]))
    assert "dog" in qwen.post(tools=[function("tag", SCHEMA)]).text


def test_only_what_may_be_invalid_is_held_back_and_the_wait_is_kept_alive(qwen, monkeypatch):
    launch, waits = ScriptedContext.launch, [hasten_keep_alives(monkeypatch)]

    def after_a_wait(*given):
        while waits:
            waits.pop()()
        return launch(*given)

    monkeypatch.setattr(ScriptedContext, "launch", after_a_wait)
    qwen.will_say(BAD, GOOD)
    held = qwen.post(stream=True, response_format=as_format(SCHEMA)).text
    assert held.partition("tags")[0].count("data: ") > 3  # the role, the answer, and empty chunks between

    # Had this been held back too, it could have been tried again.
    monkeypatch.setattr(review, "first_violation", lambda *_, **__: "$: The grammar missed this.")
    qwen.will_say(GOOD)
    sent, _, rest = qwen.post(stream=True, response_format={"type": "json_object"}).text.partition('"error"')
    assert ("apple" in sent, '"stop"' in sent, "invalid_output" in rest) == (True, False, True)
    assert len(qwen.prompts) == 1


@pytest.mark.parametrize("cut", [{"stop": "apple"}, {"max_tokens": 6}])
def test_an_answer_that_is_cut_off_says_so(qwen, cut):
    qwen.will_say(GOOD)
    choice = qwen.chat(response_format=as_format(SCHEMA), **cut)["choices"][0]
    assert (choice["finish_reason"], choice["message"]["content"][:7]) == ("length", '{"tags"')


@pytest.mark.parametrize("sampling", [{"temperature": 0}, {"seed": 5}])
def test_each_attempt_draws_anew_and_repeatably(qwen, monkeypatch, sampling):
    drawn, generate = [], Engine.generate

    def noting(engine, job):
        drawn.extend([] if job.background else [job.sampling])
        return generate(engine, job)

    monkeypatch.setattr(Engine, "generate", noting)
    for _ in range(2):
        qwen.will_say(BAD, BAD, GOOD)
        qwen.chat(response_format=as_format(SCHEMA), **sampling)
    assert drawn[:3] == drawn[3:]
    assert len({each.seed for each in drawn}) == 3
    assert all(each.temperature > 0 and each.seed is not None for each in drawn[1:3])


def test_the_model_is_told_what_fields_mean_unless_it_knows_or_has_no_room(qwen):
    def prompt(question, meaning="How warm, in Kelvin."):
        room = {"properties": {"heat": {"type": "integer", "description": meaning}}}
        schema = {"properties": {"rooms": {"items": {"$ref": "#/$defs/Room"}}}, "$defs": {"Room": room}}
        qwen.will_say("{}")
        qwen.chat(messages=[{"role": "user", "content": question}], response_format=as_format(schema))
        return qwen.prompts[0]

    assert "Go.\n\nThe answer is JSON. Its fields mean:\n- rooms[].heat: How warm, in Kelvin." in prompt(
        "Go."
    )
    assert prompt("heat: How warm, in Kelvin.").count("Kelvin") == 1
    assert "Kelvin" not in prompt("Go.", "Kelvin " * 3000)
