"""Each format against its family's real template: what the template writes must parse, and be allowed."""

import functools
import json
import re
from typing import get_args

import jsonschema
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from appliance.chat.conversation import Message, ToolCall
from appliance.chat.formats.choose import FORMATS
from appliance.chat.formats.reply_format import Expectation
from appliance.chat.grammar.loosening import answer_document
from appliance.models.config import FormatName
from tests.support.inputs.schemas import random_schema
from tests.support.models.families import (
    DOCUMENTS,
    PARAMETERS,
    PLACE,
    TEMPLATES,
    Family,
    arguments_document,
    by_popularity,
)
from tests.support.speaker import Speaker

awkward = st.sampled_from(
    ["\n", " ", '"', "\\", "{", "}", "<", "</", "é🙂", "42", "true", ",", ":", "a", "<think>"]
)
strings = st.lists(awkward, max_size=5).map("".join)
arguments = st.fixed_dictionaries(
    {"text": strings},
    optional={
        "count": st.integers(-999, 999),
        "ratio": st.sampled_from([0.5, -2.25, 3]),
        "loud": st.booleans(),
        "unit": st.sampled_from(["c", "1"]),
        "day": st.just("2024-02-29"),
        "code": st.just("B2"),
        "note": st.none() | strings,
        "tags": st.lists(strings, max_size=2),
        "place": st.just({"x": 1, "label": "</tool_call>"}),
    },
).map(lambda values: {name: values[name] for name in PARAMETERS["properties"] if name in values})
calls = st.lists(st.tuples(st.just("act"), arguments) | st.just(("act.now", {})), min_size=1, max_size=3)


@functools.cache
def speaker_for(name):
    """With the family's own vocabulary where llama.cpp has it, else one that spells tags out."""
    own = {"gemma4": "gemma-4", "qwen-xml": "qwen35", "llama3": "llama-bpe"}
    return Speaker(FORMATS[name], own.get(name, "gpt-2"))


@pytest.fixture(scope="module", params=by_popularity(TEMPLATES))
def family(request):
    family = Family(request.param)
    assert family.format.name == TEMPLATES[request.param]
    family.speaker = speaker_for(family.format.name)
    return family


def test_every_format_is_covered_and_can_be_named():
    assert set(TEMPLATES.values()) == set(FORMATS) == set(get_args(FormatName))


@settings(max_examples=40)
@given(
    made=calls,
    text=st.sampled_from(["", "Let me see."]),
    thought=st.sampled_from(["", "I could <tool_call>."]),
    data=st.data(),
)
def test_rendered_calls_parse_back_and_fit_the_grammar(family, made, text, thought, data):
    made = made if family.parallel else made[:1]
    reply, thinking = family.reply(made, text, thought)
    # One of LFM2.5's templates writes Python's quotes without its escapes, which no reader could undo.
    assume(not re.search(r"(?s)\(text='.*\\", reply))
    cuts = sorted(data.draw(st.lists(st.integers(0, len(reply)), max_size=12)))
    expected = Expectation(DOCUMENTS, thinking=thinking)
    for pieces in ([reply[a:b] for a, b in zip([0, *cuts], [*cuts, None], strict=True)], list(reply)):
        reasoning, prose, parsed = family.speaker.parse(pieces, expected)
        assert parsed == made
        assert prose == (text if text in reply and family.format.keeps_text_with_calls else "")
        assert (thought in reasoning) == (thought in reply)
    assert family.speaker.allows(reply, expected)
    assert family.speaker.allows(reply, Expectation(DOCUMENTS, "required", thinking=thinking)) == (not prose)


def test_a_wrong_call_is_not_allowed(family):
    for made in (
        [("act", {})],
        [("act", {"text": "a", "unit": "k"})],
        [("act", {"text": "a", "count": "x"})],
        [("other", {})],
    ):
        reply, thinking = family.reply(made)
        assert not family.speaker.allows(reply, Expectation(DOCUMENTS, "required", thinking=thinking))
        if made[0][0] == "act":
            assert not family.speaker.allows(reply, Expectation(DOCUMENTS, "auto", thinking=thinking))


def test_a_name_may_hold_slashes(family):
    made = [("mcp/docs/find", {})]
    reply, thinking = family.reply(made)
    expected = Expectation(
        dict.fromkeys(["mcp", made[0][0]], DOCUMENTS["act.now"]), "required", thinking=thinking
    )
    assert family.speaker.parse([reply], expected)[2] == made
    assert family.speaker.allows(reply, expected)


def test_parallel_calls_can_be_turned_off(family):
    reply, thinking = family.reply([("act.now", {})] * (1 + family.parallel))
    assert (
        family.speaker.allows(reply, Expectation(DOCUMENTS, parallel=False, thinking=thinking))
        != family.parallel
    )


def test_a_newline_after_a_call_does_not_force_another():
    reply, _ = Family("Qwen-Qwen2.5-7B-Instruct").reply([("act.now", {})])
    assert speaker_for("hermes").allows(reply + "\n", Expectation(DOCUMENTS))


def test_half_a_call_is_no_call(family):
    reply, thinking = family.reply([("act", {"text": "some words"})])
    assert family.speaker.parse([reply[: reply.index("words")]], Expectation(DOCUMENTS, thinking=thinking))[
        1:
    ] == ("", [])


def test_a_plain_answer_is_text(family):
    answer = '{"name": "Ada", "age": 1 < 2}'
    reply, thinking = family.reply([], answer, "Hm.")
    expected = Expectation(DOCUMENTS, thinking=thinking)
    assert family.speaker.parse(list(reply), expected)[1:] == (answer, [])
    assert family.speaker.allows(reply, expected)


def test_a_schema_applies_after_the_thinking(family):
    expected = functools.partial(Expectation, DOCUMENTS, answer=answer_document(PLACE))
    answer = '{"x": 1, "label": "<tool_call> <think>"}'
    reply, thinking = family.reply([], answer, "Not JSON.")
    reply = reply[: reply.index(answer)] + answer  # the engine stops there
    assert family.speaker.allows(reply, expected(thinking=thinking))
    assert not family.speaker.allows(reply.replace('"x": 1', '"x": "a"'), expected(thinking=thinking))
    assert family.speaker.parse(list(reply), expected(thinking=thinking))[1:] == (answer, [])
    reply, thinking = family.reply([("act", {"text": "a"})])
    assert family.speaker.allows(reply, expected(thinking=thinking))
    assert family.speaker.parse([reply], expected(thinking=thinking))[2] == [("act", {"text": "a"})]


def test_tools_calls_and_results_all_reach_the_prompt(family):
    made = tuple(ToolCall(f"call_{i}", "act", json.dumps({"text": f"argument-{i}"})) for i in range(2))
    results = [Message("tool", f"result-{i}", tool_call_id=f"call_{i}") for i in range(2)]
    prompt = family.render(Message("assistant", "Looking.", calls=made), *results)
    assert all(
        text in prompt for text in ("Takes nothing.", "argument-0", "argument-1", "result-0", "result-1")
    )


ODD_SCHEMAS = [
    {"anyOf": [{"properties": {"a": {"type": "integer"}}, "required": ["a"]}, {"required": ["b"]}]},
    {"additionalProperties": {"type": "boolean"}, "minProperties": 1},
    {"properties": {"free": {}, "child": {"$ref": "#"}, "<b>": {"type": "null"}}, "required": ["free"]},
    {"properties": {"a": {"type": ["string", "array"], "items": {"type": "integer"}}}, "required": ["a"]},
]


@pytest.mark.parametrize("name", by_popularity(FORMATS))
def test_whatever_the_grammar_allows_parses_and_validates(name):
    """A model that picks tokens at random, leaning to those that close things."""
    speaker, random = speaker_for(name), np.random.default_rng(0)
    pieces = speaker.vocabulary.pieces
    closers = [bool(re.fullmatch(rb'["}\]>,\n]|</|<\|"\|>|</\w+>', piece)) for piece in pieces]
    leaning = np.array(closers, np.float32) * np.log(len(pieces))
    noise = random.gumbel(size=2 * len(pieces)).astype(np.float32)

    def finishes(schema):
        expected = Expectation({"f": arguments_document(schema)}, "required", parallel=False)
        matcher, tokens = speaker.matcher(expected), []
        while not matcher.complete and len(tokens) < 400:
            start = random.integers(len(pieces))
            logits = noise[start : start + len(pieces)] + leaning
            if len(tokens) % 40 == 39 and matcher.advance(speaker.end):  # a refusal closes an open string
                break
            matcher.mask(logits)
            tokens.append(int(logits.argmax()))
            assert matcher.advance(tokens[-1])
        if finished := matcher.advance(speaker.end):
            reply = speaker.vocabulary.spell(tokens).decode()
            ((_, values),) = speaker.parse([reply], expected)[2]
            jsonschema.validate(values, schema, format_checker=jsonschema.FormatChecker())
        return finished

    for schema in (*ODD_SCHEMAS, *map(random_schema, range(16))):
        assert any(finishes(schema) for _ in range(50)), schema
