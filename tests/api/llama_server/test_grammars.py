"""GBNF and the other ways to bind a reply, through the server."""

import json
import re

import pytest

from tests.api.llama_server.calls import answer, refusal
from tests.support.server import HELLO

DATE = 'root ::= "On " [0-9]{4} "-" ("01" | "02") "é"'
TOOL = {"type": "function", "function": {"name": "look_up"}}
SCHEMA = {
    "type": "object",
    "properties": {"ok": {"type": "boolean"}},
    "required": ["ok"],
    "additionalProperties": False,
}


def test_the_real_model_follows_a_grammar_on_each_route(server):
    plain = answer(server, "/v1/completions", prompt="When?", grammar=DATE)["choices"][0]
    native = answer(server, "/completion", prompt="When?", grammar=DATE)
    for text in (server.say(grammar=DATE), plain["text"], native["content"]):
        assert re.fullmatch(r"On \d{4}-0[12]é", text)
    assert (plain["finish_reason"], native["stop_type"]) == ("stop", "eos")


def test_a_raw_prompt_follows_a_schema(server):
    assert json.loads(
        answer(server, "/completion", prompt="Well?", json_schema=SCHEMA)["content"]
    ).keys() == {"ok"}


@pytest.mark.parametrize(
    ("fields", "text"),
    [
        ({"guided_choice": ['a "b" \\ c']}, 'a "b" \\ c'),
        ({"structured_outputs": {"grammar": 'root ::= " x "'}}, " x "),
        ({"guided_json": '{"const": 7}'}, "7"),
        ({"grammar": 'root ::= "<think>a</think>"'}, "<think>a</think>"),
        ({"grammar": 'root ::= "a"', "tools": [TOOL], "tool_choice": "none"}, "a"),
    ],
)
def test_the_reply_is_exactly_what_is_allowed(qwen, fields, text):
    qwen.will_say("Something else.")
    assert qwen.say(**fields) == text


def test_thinking_comes_before_the_grammar(qwen):
    qwen.will_say("Not sure.\n</think>\n\nno")
    message = qwen.chat(grammar='root ::= "yes" | "no"', reasoning_effort="high")["choices"][0]["message"]
    assert (message["reasoning_content"], message["content"]) == ("Not sure.", "no")


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"grammar": "root ::= (a"}, "not closed"),
        ({"grammar": DATE, "json_schema": SCHEMA}, "only one"),
        ({"grammar": DATE, "response_format": {"type": "json_object"}}, "only one"),
        ({"grammar": DATE, "tools": [TOOL]}, "with tools"),
        ({"grammar": DATE, "ignore_eos": True}, "ignore_eos"),
        ({"grammar": DATE, "grammar_lazy": True}, "grammar_lazy"),
        ({"guided_regex": "a+"}, "guided_regex"),
        ({"guided_json": "{"}, "JSON schema"),
    ],
)
def test_refusals(qwen, fields, words):
    assert words in refusal(qwen, "/v1/chat/completions", messages=HELLO, **fields)["message"]
