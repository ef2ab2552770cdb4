"""Replies that stray from their format, through the engine and the server."""

import json

import pytest

TEXT = {"type": "string"}
EITHER = {"anyOf": [{"required": ["body"]}, {"required": ["path"]}]}
XML = '<parameter name="a">1</parameter>\n<other/>'


def tools(**schema):
    parameters = {"type": "object", "properties": {"body": TEXT}} | schema
    return [{"type": "function", "function": {"name": "write", "parameters": parameters}}]


def call(value, closing="\n</parameter>"):
    return f"<tool_call>\n<function=write>\n<parameter=body>\n{value}{closing}\n</function>\n</tool_call>"


@pytest.mark.parametrize(
    ("said", "body", "options"),
    [
        (call(XML), XML, {}),
        (call("a", closing=""), "a", {}),
        (call("a").removeprefix("<tool_call>\n"), "a", {}),
        (call("a").removesuffix("\n</tool_call>"), "a", {}),
        (call("a").partition("\n</parameter>")[0], "a", {}),
        ("I will write it.\n" + call("a"), "a", {"reasoning_effort": "low"}),
        (call("a"), "a", {"tools": tools(properties={"body": TEXT, "path": TEXT}, **EITHER)}),
        (call("a"), "a", {"tools": tools(properties={"body": TEXT, "tags": {"enum": []}})}),
    ],
)
def test_the_call_arrives(qwen, said, body, options):
    qwen.will_say(said)
    (choice,) = qwen.chat(**{"tools": tools(), "max_tokens": 120} | options)["choices"]
    (made,) = choice["message"]["tool_calls"]
    assert json.loads(made["function"]["arguments"]) == {"body": body}
    assert (choice["finish_reason"], choice["message"]["content"] or "") == ("tool_calls", "")


def test_a_model_that_stops_in_its_thinking_still_answers(qwen):
    qwen.will_say("It is 42.")
    schema = {"type": "json_schema", "json_schema": {"name": "answer", "schema": {"const": 42}}}
    (choice,) = qwen.chat(response_format=schema, reasoning_effort="low", max_tokens=60)["choices"]
    assert choice["message"]["reasoning_content"] == "It is 42."
    assert (json.loads(choice["message"]["content"]), choice["finish_reason"]) == (42, "stop")


def test_think_tags_in_an_answer_are_text(qwen):
    answer = "Like so:\n```\n<think>\nsteps\n</think>\n```\nOpen it with\n<think>\nand go on."
    qwen.will_say(answer, "It ends at `</think>` I recall.\n</think>\n\nHello.")
    assert qwen.say(max_tokens=99) == answer
    assert qwen.say(max_tokens=99, reasoning_effort="low") == "Hello."
