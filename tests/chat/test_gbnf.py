"""GBNF must mean here what it means to llama.cpp."""

import itertools
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from appliance.chat.formats.choose import FORMATS
from appliance.chat.formats.raw import Raw
from appliance.chat.formats.reply_format import Expectation
from appliance.chat.grammar.gbnf import Gbnf
from appliance.errors import InvalidRequest
from tests.support import files
from tests.support.inputs.upstream_cases import read_grammar_cases
from tests.support.speaker import Speaker

RAW = Speaker(Raw())


def allows(source, text, speaker=RAW):
    return speaker.allows(text, Expectation(gbnf=Gbnf(source, speaker.vocabulary.specials)))


def test_llama_cpps_own_cases():
    cases = read_grammar_cases(files.upstream("tests/test-grammar-integration.cpp").read_text("utf-8"))
    assert len(cases) == 18
    for source, good, bad in cases:
        assert [text for text in good + bad if allows(source, text)] == good, source


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("arithmetic", "(a +1) *b= 2\nx=(3)\n", "a+=2\n"),
        ("c", "int f(int a){while(a<=1){a = g(-a, 2);}/* b */return a;}", "int f(){return;}"),
        ("chess", "1. e4 e5\n2. Nf3 O-O\n", "1. e9 e5\n2. Nf3 O-O\n"),
        ("english", "It's [here], isn't it?", "Größe"),
        ("japanese", "こんにちは 世界", "hello"),
        ("json", '{"a": [1.5e3, {"é\\n": null}, [] ], "b": {} }', '{"a": [1,]}'),
        ("json_arr", '[\n{"a": [1, 2]},\n"b"]', "{}"),
        ("list", "- one\n- two\n", "- one\ntwo\n"),
    ],
)
def test_llama_cpps_example_grammars(name, good, bad):
    source = (files.upstream("grammars") / f"{name}.gbnf").read_text("utf-8")
    assert (allows(source, good), allows(source, bad)) == (True, False)


# Each is a pair: GBNF, and the same as a regular expression.
_atoms = st.sampled_from(
    [('"a"', "a"), ('"ab"', "ab"), ('""', ""), ("[ab]", "[ab]"), ("[^a]", "[^a]"), (".", ".")]
)
_repeats = st.sampled_from(["*", "+", "?", "{2}", "{0}", "{0,2}", "{2,}"])
expressions = st.recursive(
    _atoms,
    lambda inner: (
        st.builds(lambda a, b: (f"{a[0]} {b[0]}", a[1] + b[1]), inner, inner)
        | st.builds(lambda a, b: (f"({a[0]} | {b[0]})", f"({a[1]}|{b[1]})"), inner, inner)
        | st.builds(lambda a, repeat: (f"({a[0]}){repeat}", f"({a[1]}){repeat}"), inner, _repeats)
    ),
    max_leaves=5,
)
TEXTS = ["".join(letters) for size in range(5) for letters in itertools.product("ab", repeat=size)]


@settings(max_examples=60)
@given(expressions)
def test_a_grammar_without_recursion_is_exact(pair):
    source, pattern = pair
    allowed = [text for text in TEXTS if allows(f"root ::= {source}", text)]
    assert allowed == [text for text in TEXTS if re.fullmatch(pattern, text)]


@pytest.mark.parametrize(
    ("source", "good", "bad"),
    [
        ('root ::= word "s"\nword ::= [a-z]+', "cats", "cat"),
        (r'root ::= "\u00e9\x41\U0001F642\t\"/" [\]\-^]', 'éA🙂\t"/^', "e"),
        ('root ::= "#" # a comment\n  [a-] .', "#-\n", "#b\n"),
        ('root ::= "(" root ")" root |', "(())()", "(()"),
        (r"root ::= [a_-.] [\u0080-\udfff]", "aé", "_é"),
        ('root ::= root "a" | "b"', "baa", "a"),
    ],
)
def test_corners(source, good, bad):
    assert (allows(source, good), allows(source, bad)) == (True, False)


def test_tokens_by_name_and_by_id():
    speaker = Speaker(Raw(), "qwen35")
    (word,) = speaker.tokenize("cat")
    assert allows(f'root ::= <[{word}]> "!"', "cat!", speaker)
    assert not allows(f"root ::= !<[{word}]>", "cat", speaker)
    assert allows(f"root ::= !<[{word}]>", "dog", speaker)
    assert allows('root ::= <|im_start|> "a"', "<|im_start|>a", speaker)


def test_harmony_answers_in_its_channel():
    speaker = Speaker(FORMATS["harmony"])
    expected = Expectation(gbnf=Gbnf('root ::= "yes"', {}), thinking="allowed")
    reply = "<|channel|>analysis<|message|>Hm.<|end|><|start|>assistant<|channel|>final<|message|>"
    assert speaker.allows(reply + "yes", expected) and not speaker.allows(reply + "no", expected)
    assert speaker.read(reply + "yes", expected) == ("Hm.", "yes", [])


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ('start ::= "a"', "no rule root"),
        ("root ::= other", "no rule other"),
        ('root ::= "a"\nb ::= "\\q"', "line 2"),
        ('root ::= "a")', "line 1"),
        ("root ::= <absent>", "no token <absent>"),
        ('root ::= (("a"{999}){999}){999}', "repeats too much"),
        ("root ::= " + "(" * 2000 + '"a"' + ")" * 2000, "nested too deeply"),
        ("root ::= [z-a]", "No character"),
        ('root ::= "a"{3,2}', "wrong order"),
        (r'root ::= "\ud800"', "not a character"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_is_named(source, words):
    with pytest.raises(InvalidRequest, match=words):
        allows(source, "a")
