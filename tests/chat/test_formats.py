"""Each format against its family's real template: what the template writes must parse, and be allowed."""

import functools
import json
import os
import re
from typing import get_args

import jsonschema
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from appliance.chat.conversation import Message, ToolCall, ToolSpec
from appliance.chat.events import Called, Reasoning, Text
from appliance.chat.formats.base import Expectation, ReplyParser
from appliance.chat.formats.choose import FORMATS, choose_format
from appliance.chat.grammar.matcher import Compiler
from appliance.chat.grammar.schema import Document, arguments_document
from appliance.chat.history import HistoryAdapter
from appliance.engine.llama.model import Model
from appliance.models.config import FormatName
from tests.support import files
from tests.support.schemas import random_schema
from tests.support.tokens import real_template, tokenize_with_specials

TEMPLATES = {
    "Qwen3.5-4B": "qwen-xml",
    "Qwen3-Coder": "qwen-xml",
    "Qwen-Qwen3-0.6B": "hermes",
    "Qwen-Qwen2.5-7B-Instruct": "hermes",
    "NousResearch-Hermes-3-Llama-3.1-8B-tool_use": "hermes",
    "meta-llama-Llama-3.1-8B-Instruct": "llama3",
    "meta-llama-Llama-3.2-3B-Instruct": "llama3",
    "mistralai-Ministral-3-14B-Reasoning-2512": "mistral",
    "Mistral-Small-3.2-24B-Instruct-2506": "mistral-ids",
    "mistralai-Mistral-Nemo-Instruct-2407": "mistral-array",
    "google-gemma-4-31B-it": "gemma4",
    "openai-gpt-oss-120b": "harmony",
    "deepseek-ai-DeepSeek-R1-Distill-Qwen-32B": "deepseek-r1",
    "deepseek-ai-DeepSeek-V3.1": "deepseek",
    "deepseek-ai-DeepSeek-V3.2": "deepseek-v3.2",
    "deepseek-ai-DeepSeek-V4": "deepseek-v4",
    "GLM-4.6": "glm",
    "GLM-4.7-Flash": "glm",
    "microsoft-Phi-3.5-mini-instruct": "generic",
}
END_OF_TURN = (
    r"\s*(<\|(im_end|eot_id|call|return|observation|tool_response)\|?>|</s>|<.end▁of▁sentence.>|<turn\|>)"
)

PLACE = {
    "type": "object",
    "properties": {"x": {"type": "integer"}, "label": {"type": "string"}},
    "required": ["x"],
}
PARAMETERS = {
    "type": "object",
    "properties": {
        "text": {"type": "string", "description": "Anything."},
        "count": {"type": "integer"},
        "ratio": {"type": "number"},
        "loud": {"type": "boolean"},
        "unit": {"type": "string", "enum": ["c", "f", "1"]},
        "day": {"type": "string", "format": "date"},
        "code": {"type": "string", "pattern": "^[A-Z]\\d$"},
        "note": {"anyOf": [{"type": "string"}, {"type": "null"}]},
        "tags": {"type": "array", "items": {"type": "string"}},
        "place": {"$ref": "#/$defs/Place"},
    },
    "required": ["text"],
    "$defs": {"Place": PLACE},
}
TOOLS = [ToolSpec("act", "Acts.", PARAMETERS), ToolSpec("act.now", "Takes nothing.", {})]
DOCUMENTS = {tool.name: arguments_document(tool.parameters) for tool in TOOLS}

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
def vocabulary_named(name):
    return Model(files.vocabulary_path(name), vocabulary_only=True).vocabulary


class Speaker:
    """A format with a vocabulary: the family's own where llama.cpp has it, else one that spells tags out."""

    def __init__(self, name):
        self.format = FORMATS[name]
        own = {"gemma4": "gemma-4", "qwen-xml": "qwen35", "llama3": "llama-bpe"}
        self.vocabulary = vocabulary_named(own.get(name, "gpt-2"))
        self.silent = self.vocabulary.silent_tokens(self.format.markers)
        self._compiler = Compiler(self.vocabulary, self.silent, self.format.markers)

    def matcher(self, expected):
        return self._compiler.compile(self.format.grammar(expected)).copy()

    def allows(self, text, expected):
        matcher = self.matcher(expected)
        return all(
            map(
                matcher.advance,
                [*tokenize_with_specials(self.vocabulary, text), min(self.vocabulary.end_tokens)],
            )
        )

    def parse(self, pieces, expected):
        parser = ReplyParser(self.format, expected)
        events = [event for piece in pieces for event in parser.feed(piece)] + parser.feed("", last=True)
        reasoning, text = (
            "".join(e.text for e in events if isinstance(e, kind)) for kind in (Reasoning, Text)
        )
        return (
            reasoning,
            text,
            [(e.call.name, json.loads(e.call.arguments)) for e in events if isinstance(e, Called)],
        )


speaker_for = functools.cache(Speaker)


class Family:
    def __init__(self, name):
        self.template = real_template(name)
        self.format = choose_format(self.template)
        self.speaker = speaker_for(self.format.name)
        self.history = HistoryAdapter(self.template, self.format)
        self.parallel = self.format.between is not None

    def render(self, *messages, **variables):
        history, tools = self.history.adapt([Message("user", "Go."), *messages], TOOLS)
        return self.template.render(history, tools | {"enable_thinking": True, "thinking": True} | variables)

    def reply(self, made, text="", reasoning=""):
        """What a model of this family writes for these calls, and whether it starts inside its thinking."""
        made = tuple(ToolCall(f"call_{i}", name, json.dumps(values)) for i, (name, values) in enumerate(made))
        prompt = self.render()
        whole = self.render(Message("assistant", text, reasoning, calls=made), add_generation_prompt=False)
        shared = os.path.commonprefix([prompt, whole])  # noqa: RUF071
        if shared != prompt:  # the prompt opens thinking, which this template leaves out of its history
            shared = prompt[: prompt.rindex(self.format.think_open)]
        reply = re.split(
            END_OF_TURN + (r"|<\|end\|>" if self.format.name == "generic" else ""), whole[len(shared) :]
        )[0]
        opened = self.format.opens_thinking(shared) or reply.startswith(self.format.think_close)
        return reply, "open" if opened else "allowed"


@pytest.fixture(scope="module", params=TEMPLATES)
def family(request):
    family = Family(request.param)
    assert family.format.name == TEMPLATES[request.param]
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
    expected = functools.partial(Expectation, DOCUMENTS, answer=Document(PLACE))
    answer = '{"x": 1, "label": "<tool_call> <think>"}'
    reply, thinking = family.reply([], answer, "Not JSON.")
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


@pytest.mark.parametrize("name", FORMATS)
def test_whatever_the_grammar_allows_parses_and_validates(name):
    """A model that picks tokens at random, leaning to those that close things."""
    speaker, random, finished = speaker_for(name), np.random.default_rng(0), 0
    pieces = speaker.vocabulary.pieces
    closers = [bool(re.fullmatch(rb'["}\]>,\n]|</|<\|"\|>|</\w+>', piece)) for piece in pieces]
    leaning = np.array(closers, np.float32) * np.log(len(pieces))
    noise = random.gumbel(size=2 * len(pieces)).astype(np.float32)
    schemas = [*ODD_SCHEMAS, *map(random_schema, range(16))]
    for schema in schemas:
        expected = Expectation({"f": arguments_document(schema)}, "required", parallel=False)
        matcher, tokens = speaker.matcher(expected), []
        while not matcher.complete and len(tokens) < 400:
            start = random.integers(len(pieces))
            logits = noise[start : start + len(pieces)] + leaning
            if len(tokens) % 40 == 39:  # an open string or thought would otherwise never end
                ending = [*speaker.format.tags, getattr(speaker.format.arguments, "closing", "")]
                wanted = tokenize_with_specials(
                    speaker.vocabulary, "<|end|>" if name == "harmony" else ending[-1]
                )
                tokens += [token for token in wanted if matcher.advance(token)]
                if matcher.complete:
                    break
            matcher.mask(logits)
            tokens.append(int(logits.argmax()))
            assert matcher.advance(tokens[-1])
        if matcher.complete:
            finished += 1
            reply = speaker.vocabulary.spell(tokens).decode()
            ((_, values),) = speaker.parse([reply], expected)[2]
            jsonschema.validate(values, schema, format_checker=jsonschema.FormatChecker())
    assert finished >= len(schemas) // 2
