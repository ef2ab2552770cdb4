"""What models write besides what their templates do. Each reply is read with its text cut everywhere."""

import functools
import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from jsonschema import Draft202012Validator as Validator

from appliance.chat.formats.choose import FORMATS
from appliance.chat.formats.families.harmony import Harmony
from appliance.chat.formats.reply_format import Expectation
from appliance.chat.grammar.loosening import answer_document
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

TEXT = {"type": "string"}
FILE = {"properties": {"path": TEXT, "body": TEXT}, "required": ["path"]}
WRITE = Expectation({"write": arguments_document(FILE)})
ACT = ("act", {"text": "a"})
families = pytest.mark.parametrize("name", by_popularity(FORMATS))


@functools.cache
def family_of(format_name):
    return Family(next(template for template, name in TEMPLATES.items() if name == format_name))


def heard(name, reply, expected):
    speaker = family_of(name).speaker
    assert speaker.allows(reply, expected)
    return speaker.read(reply, expected)


def until_it_ends(speaker, start, expected, random, most=4000):
    """The reply of a model that wants to end after `start`, and otherwise picks at random."""
    matcher = speaker.matcher(expected)
    said = list(itertools.takewhile(matcher.advance, start))
    assert len(said) == len(start) or matcher.complete
    while not matcher.advance(speaker.end):  # as the sampler does
        assert len(said) < len(start) + most, bytes(said)
        matcher.mask(logits := random.random(256, np.float32))
        token = int(logits.argmax())
        assert matcher.advance(token)
        said += [token, *matcher.take_forced(64)]
    return bytes(said).decode(errors="replace")


def only_calls(family, made):
    reply, _ = family.reply(made)
    return reply[reply.index(family.format.opener) :]


def qwen_call(inside):
    return f"<tool_call>\n<function=write>\n{inside}\n</function>\n</tool_call>"


@families
@pytest.mark.parametrize("step", [101, pytest.param(7, marks=pytest.mark.thorough)])
def test_a_model_can_always_end(name, step):
    family, random = family_of(name), np.random.default_rng(0)
    values = {"text": "a < b", "count": 12, "note": "c", "tags": ["d"], "place": {"x": 1, "label": "e"}}
    call, answer = ([("act", values)], "", "Hm, so."), ([], '{"x": 12, "label": "e"}', "Hm, so.")
    for written, demands in (
        (call, {}),
        (call, {"calls": "required"}),
        (answer, {"calls": "none"}),
        (answer, {"answer": answer_document(PLACE)}),
    ):
        reply, thinking = family.reply(*written)
        expected = Expectation(DOCUMENTS, thinking=thinking, **demands)
        for cut in range(0, len(reply.encode()) + 1, step):
            whole = until_it_ends(family.speaker, reply.encode()[:cut], expected, random)
            _, text, made = family.speaker.parse([whole], expected)
            for tool, arguments in made:
                Validator(PARAMETERS if tool == "act" else {"maxProperties": 0}).validate(arguments)
            if not (expected.free or made):
                assert expected.answer, whole
                Validator(PLACE).validate(json.loads(text))


@families
@pytest.mark.parametrize("rounds", [8, pytest.param(150, marks=pytest.mark.thorough)])
def test_the_parser_finds_a_call_just_where_the_grammar_holds_one(name, rounds):
    family, random = family_of(name), np.random.default_rng(0)
    kind, (call, _) = family.format, family.reply([ACT])
    call = call[max(call.find(kind.opener), 0) :]
    parts = [*kind.markers, kind.opener, kind.header_start, *'\n\t `"(a,', " `", "\n```\n"]
    parts += [kind.think_open, kind.think_close, call, call.replace("text", "other")] * 3
    parts += [header.replace("NAME", "act") for header in kind.bare_headers[:2]]
    for _ in range(rounds):
        expected = Expectation(DOCUMENTS, thinking=random.choice(["off", "allowed", "open"]))
        matcher = family.speaker.matcher(expected)
        start = bytes(itertools.takewhile(matcher.advance, "".join(random.choice(parts, 7)).encode()))
        whole = until_it_ends(family.speaker, start, expected, random)
        parsed = family.speaker.parse([whole], expected)
        assert parsed == family.speaker.parse(list(whole), expected), whole
        assert all(tool != "act" or Validator(PARAMETERS).is_valid(values) for tool, values in parsed[2]), (
            whole
        )
        if not matcher.advance(family.speaker.end) and not isinstance(kind, Harmony):  # or it is in a header
            assert parsed[2], whole


@families
def test_a_reply_may_end_while_it_thinks(name):
    reply = FORMATS[name].think_open + "Hm"
    assert heard(name, " " * (name == "muse") + reply, replace(WRITE, thinking="allowed")) == ("Hm", "", [])


@pytest.mark.parametrize("name", [name for name in FORMATS if FORMATS[name].opener])
@pytest.mark.parametrize("calls", ["auto", "required"])
def test_a_call_ends_the_thinking(name, calls):
    family = family_of(name)
    call = only_calls(family, [ACT]) if name != "generic" else only_calls(family_of("hermes"), [ACT])
    thought = f"I could write {family.format.opener} or `{family.format.opener}`, and will."
    for lead, thinking in (("", "open"), (family.format.think_open, "allowed")):
        expected = Expectation(DOCUMENTS, calls, thinking=thinking)
        assert heard(name, f"{lead}{thought}\n{call}", expected) == (thought, "", [ACT])
        assert not family.speaker.allows(f"{lead}Hm.\n{call.replace('text', 'other')}", expected)


@pytest.mark.parametrize("between", ["", "<|start|>assistant", "<|end|><|start|>assistant"])
def test_a_header_ends_a_message(between):
    call = '<|channel|>commentary to=functions.write<|message|>{"path": "a"}'
    made = [("write", {"path": "a"})]
    assert heard("harmony", f"<|channel|>analysis<|message|>Hm.{between}{call}", WRITE) == ("Hm.", "", made)
    answered = f"<|channel|>final<|message|>Yes.{between}{call}"
    assert heard("harmony", answered, WRITE) == ("", "Yes.", made)
    assert not family_of("harmony").speaker.allows(answered.replace("path", "other"), WRITE)


def test_a_call_to_a_tool_that_nobody_offered_is_not_text():
    reply = "<|channel|>analysis<|message|>Hm.<|end|><|start|>assistant"
    reply += "<|channel|>commentary to=python<|message|>1+1"
    assert family_of("harmony").speaker.read(reply, Expectation()) == ("Hm.", "", [])


@pytest.mark.parametrize("name", [name for name, kind in FORMATS.items() if kind.header_start])
def test_a_call_without_its_opener_is_a_call(name):
    family = family_of(name)
    call = only_calls(family, [ACT, ACT]).replace(family.format.opener, "", 1)
    assert heard(name, "Well. " + call, Expectation(DOCUMENTS)) == ("", "Well.", [ACT, ACT])
    assert not family.speaker.allows(call.replace("text", "other"), Expectation(DOCUMENTS))


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("hermes", '{"name": "write", "arguments": {"path": "a"}}'),
        ("llama3", '{"name":"write","parameters":{"path"'),
    ],
)
def test_bare_json_that_names_a_tool_is_a_call(name, start):
    speaker = family_of(name).speaker
    reply = until_it_ends(speaker, b"\n" * 9 + start.encode(), WRITE, np.random.default_rng(0))
    ((tool, arguments),) = speaker.read(reply, WRITE)[2]
    assert (tool, list(arguments)) == ("write", ["path"])
    assert heard(name, "Like so: " + start, WRITE) == ("", "Like so: " + start, [])


@pytest.mark.parametrize(
    ("inside", "values"),
    [
        ("<parameter=path>\na", {"path": "a"}),
        ("<parameter=path>\na</parameter>", {"path": "a"}),
        ("<parameter=path>\n</parameter>", {"path": ""}),
        ("<parameter=path>\na</parameter>\n<parameter=body>\nb", {"path": "a", "body": "b"}),
        ("<parameter=path>\n<p>1</parameter>\n<b/>\n</parameter>", {"path": "<p>1</parameter>\n<b/>"}),
        ("<parameter=path>\n</function>\n</tool>\n</parameter>", {"path": "</function>\n</tool>"}),
        ("<parameter=body>\nb\n</function>\n</tool_call>\n<parameter=path>\na", {"body": "b", "path": "a"}),
    ],
)
def test_where_a_bare_value_ends(inside, values):
    call = qwen_call(inside)
    assert heard("qwen-xml", f"{call}\n{call}", WRITE) == ("", "", [("write", values)] * 2)


def test_a_call_that_lacks_a_required_parameter_is_not_over():
    assert not family_of("qwen-xml").speaker.allows(qwen_call("<parameter=body>\nb"), WRITE)


@pytest.mark.parametrize(
    "name", [name for name, kind in FORMATS.items() if hasattr(kind.arguments, "closing")]
)
def test_the_last_closing_tag_may_be_missing(name):
    family = family_of(name)
    reply, thinking = family.reply([("act", {"text": "words"})])
    reply = reply.replace(family.format.arguments.padding + family.format.arguments.closing, "")
    expected = Expectation(DOCUMENTS, thinking=thinking)
    whole = until_it_ends(family.speaker, reply.encode(), expected, np.random.default_rng(0))
    assert family.speaker.read(whole, expected)[2] == [("act", {"text": "words"})]


@pytest.mark.parametrize("closing", ["\n</parameter>", ""])
def test_a_model_that_stops_one_tag_early_is_given_that_tag(closing):
    speaker, whole = family_of("qwen-xml").speaker, qwen_call(f"<parameter=path>\na{closing}")
    start = whole.removesuffix("\n</tool_call>")
    for seed in range(10):
        reply = until_it_ends(speaker, start.encode(), WRITE, np.random.default_rng(seed))
        assert (reply, speaker.read(reply, WRITE)[2]) == (start + "</tool_call>", [("write", {"path": "a"})])


def test_a_banned_closer_leaves_the_other_tokens():
    matcher = family_of("hermes").speaker.matcher(replace(WRITE, calls="required", thinking="open"))
    logits = np.zeros(256, np.float32)
    logits[ord("<")] = -np.inf
    assert not matcher.advance(255)
    matcher.mask(logits)
    assert matcher.advance(int(logits.argmax()))
    assert logits.max() == 0


@pytest.mark.parametrize(
    "reply",
    [
        "<|channel><|channel>thought\nHm.<channel|>Yes.",
        "<|channel>thought\nHm.<channel|><channel|>Yes.<channel|>",
        "Yes.<|channel>thought\nHm.<channel|><channel|>",
    ],
)
def test_stray_channel_tags_are_left_out(reply):
    assert heard("gemma4", reply, WRITE) == ("Hm.", "Yes.", [])


@pytest.mark.parametrize(
    "name", [name for name, kind in FORMATS.items() if kind.opener and "\n" not in kind.opener]
)
def test_quoted_tags_are_text(name):
    kind = FORMATS[name]
    words = f'Write `{kind.think_open}`, then "{kind.think_close}" and (`{kind.opener}`).'
    reply = f"{words}\n{kind.think_close}{words}"
    assert heard(name, reply, replace(WRITE, thinking="open")) == (words, words, [])


def test_a_closing_quote_does_not_hide_a_tag():
    reply = 'Say `hi`</think>"Hi"<tool_call>{"name": "write", "arguments": {"path": "a"}}</tool_call>'
    made = [("write", {"path": "a"})]
    assert heard("hermes", reply, replace(WRITE, thinking="open")) == ("Say `hi`", '"Hi"', made)


@pytest.mark.parametrize(
    ("name", "reply", "text"),
    [
        ("granite", "<think>Hm.</think><response>A </response> b.</response>\n", "A </response> b."),
        (
            "apriel",
            "Here are my reasoning steps:\nHm.\n[BEGIN FINAL RESPONSE]\nYes.[END FINAL RESPONSE]",
            "Yes.",
        ),
        ("apertus", "<|inner_prefix|>Hm.<|inner_suffix|>Yes.", "Yes."),
    ],
)
def test_the_tags_around_an_answer_are_left_out(name, reply, text):
    assert heard(name, reply, WRITE) == ("Hm.", text, [])


@families
def test_one_of_several_parameters_may_be_required(name):
    either = {"anyOf": [{"required": ["count"]}, {"required": ["text"]}]}
    schema = {"properties": {"count": {"type": "integer"}, "text": TEXT}} | either
    family, tools = family_of(name), {"act": arguments_document(schema)}
    for values in ({"count": 5}, {"text": "a"}, {}):
        reply, thinking = family.reply([("act", values)])
        assert family.speaker.allows(reply, Expectation(tools, "required", thinking=thinking)) == bool(values)


@families
@pytest.mark.parametrize("impossible", [{"type": "array", "enum": ["a"]}, {"type": "string", "enum": []}])
def test_an_optional_parameter_that_nothing_satisfies_is_left_out(name, impossible):
    document = arguments_document({"properties": {"text": TEXT, "tags": impossible}})
    reply, thinking = family_of(name).reply([ACT])
    assert heard(name, reply, Expectation({"act": document}, thinking=thinking))[2] == [ACT]


@pytest.mark.parametrize(
    ("written", "text"),
    [
        (r"'it\'s \"so\"\n'", 'it\'s "so"\n'),
        (r'"\ud83d\ude42 \xe9 \d \ud83d"', "🙂 é \\d \ufffd"),
        ("'a\nb)]'", "a\nb)]"),
    ],
)
def test_python_strings(written, text):
    reply = f"<|tool_call_start|>[write(path={written})]<|tool_call_end|>"
    assert heard("lfm2", reply, WRITE)[2] == [("write", {"path": text})]


@pytest.mark.parametrize("name", ["qwen-xml", "gemma4", "lfm2"])
@pytest.mark.parametrize("count", [64, 65])
def test_a_tool_may_have_many_parameters(name, count):
    document = arguments_document({"properties": {f"key{index}": TEXT for index in range(count)}})
    expected = Expectation({"act": document}, "required")
    speaker = family_of(name).speaker
    reply = until_it_ends(speaker, b"", expected, np.random.default_rng(0))
    assert speaker.parse([reply], expected)[2][0][0] == "act"


def test_a_long_value_is_read_whole():
    body = "line </parameter> of text\n" * 200
    call = qwen_call(f"<parameter=path>\n{body}\n</parameter>")
    pieces = [call[at : at + 8] for at in range(0, len(call), 8)]
    assert Speaker(FORMATS["qwen-xml"]).parse(pieces, WRITE)[2] == [("write", {"path": body})]
