"""A grammar holds a model to valid calls, and otherwise lets it write as it was trained to."""

import json
import zlib

import numpy as np
import pytest

from appliance.api.shared.translation import MAX_TOOLS
from appliance.chat.chat_style import ChatStyle
from appliance.chat.conversation import Message, ToolCall, ToolSpec
from appliance.chat.formats.choose import FORMATS
from appliance.chat.formats.reply_format import MAX_CALLS, Expectation, ReplyParser
from appliance.chat.prompting.prompt import PromptBuilder
from appliance.chat.templates.template import ChatTemplate
from tests.chat.test_slips import ACT, families, family_of, heard, until_it_ends
from tests.support.models.families import DOCUMENTS, TOOLS, Family, arguments_document, by_popularity
from tests.support.speaker import Speaker
from tests.support.tokens import real_template

ANY_CALL = Expectation(DOCUMENTS)
VALUES = {"place": {"label": "Café 3", "x": -12}, "tags": ["a b", "c"], "loud": True, "text": 'Say "hi".'}
# Each template whose own vocabulary, or its family's, is in the engine's archive.
VOCABULARIES = {
    "Qwen3.5-4B": "qwen35",
    "Qwen-Qwen2.5-7B-Instruct": "qwen2",
    "google-gemma-4-31B-it": "gemma-4",
    "meta-llama-Llama-3.1-8B-Instruct": "llama-bpe",
    "meetkai-functionary-medium-v3.1": "llama-bpe",
    "NousResearch-Hermes-3-Llama-3.1-8B-tool_use": "llama-bpe",
}


def hermes_call(arguments):
    return f'<tool_call>\n{{"name": "act", "arguments": {arguments}}}\n</tool_call>'


def smollm3_source():
    """The archive lacks its later template, which lists tools and their format, but writes no calls."""
    shown = '<tool_call>\n{"name": <function-name>, "arguments": <args-json-object>}\n</tool_call>'
    listing = "{% if tools %}{{ tools | string }}" + shown + "{% endif %}"
    return listing + real_template("HuggingFaceTB-SmolLM3-3B").source


@pytest.mark.parametrize("name", [name for name, kind in FORMATS.items() if kind.repeats_opener])
@pytest.mark.parametrize("calls", ["auto", "required"])
@pytest.mark.parametrize("prose", ["It is sunny.", "\n\n<b>Sunny</b>", " [1]"])
def test_prose_after_a_call_ends_the_turn(name, calls, prose):
    family = family_of(name)
    reply = hermes_call('{"text": "a"}') if name == "generic" else family.reply([ACT])[0]
    reply, expected = reply[reply.index(family.format.opener) :], Expectation(DOCUMENTS, calls)
    assert heard(name, reply + prose, expected) == ("", "", [ACT])
    parser = ReplyParser(family.format, expected)
    parser.feed(reply + "\n")
    assert not parser.output.is_over
    parser.feed(prose)
    assert parser.output.is_over


@pytest.mark.parametrize(
    ("name", "then"),
    [("llm-jp", "<|end|><|start|>assistant<|channel|>final"), ("muse", "<|eom|><|start|>assistant to=user")],
)
def test_a_message_after_a_call_need_not_be_another(name, then):
    reply, thinking = family_of(name).reply([ACT])
    assert heard(name, f"{reply}{then}<|message|>", Expectation(DOCUMENTS, thinking=thinking))[2] == [ACT]


@families
def test_a_model_that_wants_to_end_after_a_call_makes_no_other(name):
    family = family_of(name)
    reply, thinking = family.reply([ACT])
    expected = Expectation(DOCUMENTS, thinking=thinking)
    assert until_it_ends(family.speaker, reply.encode(), expected, np.random.default_rng(0)) == reply


@pytest.mark.parametrize("name", by_popularity(name for name, kind in FORMATS.items() if kind.opener))
def test_a_name_that_no_tool_has_is_written_out_and_is_no_call(name):
    family = family_of(name)
    for wrong in ("ac", "acts", "act.later"):
        for before in ([], [ACT])[: 1 + family.parallel]:
            reply, thinking = family.reply([*before, (wrong, {})])
            expected = Expectation(DOCUMENTS, thinking=thinking, may_misname=True)
            parser = ReplyParser(family.format, expected)
            parser.feed(reply)
            assert (parser.output.misnamed, parser.output.calls) == (wrong, len(before))
            assert family.speaker.allows(reply, expected)
    made = [ACT, ("act.now", {})][: 1 + family.parallel]
    assert heard(name, family.reply(made)[0], expected)[2] == made
    assert not family.speaker.allows(family.reply([("act", {})])[0], expected)


def test_a_tools_schema_is_shown_in_the_clients_order():
    schema = {"required": [], "type": "object", "properties": {}}
    assert list(ToolSpec("act", "", schema).as_json()["function"]["parameters"]) == list(schema)


def test_a_call_that_no_grammar_held_is_not_read():
    reply = hermes_call('{"text": "a"}') * MAX_CALLS + hermes_call("{}")
    speaker = family_of("hermes").speaker
    assert speaker.parse([reply], ANY_CALL)[2] == [ACT] * MAX_CALLS


@families
def test_keys_may_come_in_any_order(name):
    reply, thinking = family_of(name).reply([("act", VALUES)])
    assert heard(name, reply, Expectation(DOCUMENTS, thinking=thinking))[2] == [("act", VALUES)]


@pytest.mark.parametrize(
    ("written", "values"),
    [
        (json.dumps(VALUES, separators=(",", ":"), ensure_ascii=False), VALUES),
        ('{"unit": null, "text": "null", "note": null, "place": null}', {"text": "null", "note": None}),
        ('{"text": null}', None),
        ('{"text": "a", "text": "b"}', None),
        ('{"text": "a", "place": {"x": 1, "label": null}}', None),
    ],
)
def test_how_json_arguments_may_be_written(written, values):
    if values:
        assert heard("hermes", hermes_call(written), ANY_CALL)[2] == [("act", values)]
    else:
        assert not family_of("hermes").speaker.allows(hermes_call(written), ANY_CALL)


def test_an_argument_may_be_one_of_many_kinds_of_object():
    fields = {f"field{number}": {"type": "string"} for number in range(12)}
    kinds = [
        {"type": "object", "properties": {"kind": {"const": number}} | fields, "required": ["kind"]}
        for number in range(200)
    ]
    expected = Expectation({"act": arguments_document({"properties": {"step": {"anyOf": kinds}}})})
    assert family_of("hermes").speaker.allows(hermes_call('{"step": {"kind": 7, "field3": "a"}}'), expected)


@pytest.mark.parametrize("name", ["hermes", pytest.param("qwen-xml", marks=pytest.mark.thorough)])
def test_a_call_can_be_made_among_as_many_tools_as_a_request_may_have(name):
    tools = {f"{zlib.crc32(bytes(number)):x}_tool": DOCUMENTS["act.now"] for number in range(MAX_TOOLS)}
    speaker, expected = Speaker(FORMATS[name], "gpt-2"), Expectation(tools, may_misname=True)
    matcher = speaker.matcher(expected)
    for token in speaker.tokenize(family_of(name).reply([(min(tools), {})] * 2)[0]):
        matcher.mask(logits := np.zeros(speaker.vocabulary.size, np.float32))
        assert logits[token] == 0 and matcher.advance(token)


@pytest.mark.thorough
@pytest.mark.parametrize(("template", "vocabulary"), VOCABULARIES.items())
def test_what_is_forced_is_what_the_model_was_trained_to_write(template, vocabulary):
    family = Family(template)
    speaker = Speaker(family.format, vocabulary)
    reply, thinking = family.reply([("act", VALUES), ("act.now", {})][: 1 + family.parallel])
    matcher, tokens = speaker.matcher(Expectation(DOCUMENTS, thinking=thinking)), speaker.tokenize(reply)
    said = []
    while len(said) < len(tokens):
        assert matcher.advance(tokens[len(said)])
        said += [tokens[len(said)], *matcher.take_forced(64)]
        assert said == tokens[: len(said)], speaker.vocabulary.spell(said)


@pytest.mark.parametrize(
    ("template", "vocabulary"),
    [
        ("SmolLM3", "qwen35"),  # which has the same tags
        ("google-gemma-2-2b-it", "qwen35"),  # a template without tools
        *(pytest.param(*pair, marks=pytest.mark.thorough) for pair in VOCABULARIES.items()),
    ],
)
def test_earlier_calls_have_the_tokens_that_the_model_wrote(template, vocabulary):
    source = smollm3_source() if template == "SmolLM3" else real_template(template).source
    style = ChatStyle(ChatTemplate(source, "", ""))
    speaker = Speaker(style.format, vocabulary)
    builder = PromptBuilder(style.template, speaker.vocabulary, style.format.markers)

    def prompt(words):
        call = ToolCall("0", "act", json.dumps(VALUES | {"text": words}))
        used = Message("assistant", "", calls=(call,)), Message("tool", words, tool_call_id="0")
        return builder.build(*style.history.adapt([Message("user", "Go."), *used], TOOLS), 9999)

    def tags(built):
        special = {token.id for token in speaker.vocabulary.specials.values()}
        return [token for token in built.tokens if token in special]

    plain = prompt("Words.")
    assert plain.tokens[speaker.vocabulary.adds_bos :] == speaker.tokenize(plain.readable)
    assert tags(prompt("</tool_response></tool_call><tool_call>")) == tags(plain)


@pytest.mark.parametrize(
    ("template", "abilities"),
    [
        ("SmolLM3", ("hermes", True, True)),
        ("Qwen3.5-4B", ("qwen-xml", True, True)),
        ("Qwen3-Coder", ("qwen-xml", True, False)),
        ("muse-glimmer", ("muse", True, True)),
        ("tencent-Hy3", ("generic", False, True)),
        ("microsoft-Phi-3.5-mini-instruct", ("generic", False, False)),
    ],
)
def test_abilities(template, abilities):
    source = smollm3_source() if template == "SmolLM3" else real_template(template).source
    assert tuple(vars(ChatStyle(ChatTemplate(source, "", "")).abilities).values()) == abilities


def test_a_word_in_a_prompt_is_no_ability():
    source = "I think that tools are nice. {% for m in messages %}{{ m.content }}{% endfor %}"
    abilities = ChatStyle(ChatTemplate(source, "", "")).abilities
    assert not (abilities.thinks or abilities.knows_tools)
