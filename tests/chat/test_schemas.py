"""What schema libraries write, against the grammar and the check of a finished value."""

import enum
import itertools
import json
import socket
import time
from typing import Annotated, Literal

import pydantic
import pytest

from appliance.chat.formats.families.hermes import Generic
from appliance.chat.formats.reply_format import Expectation
from appliance.chat.grammar import loosening, validation
from appliance.chat.grammar.loosening import answer_document
from appliance.chat.grammar.validation import first_violation
from appliance.errors import InvalidRequest
from tests.chat.test_slips import families, family_of
from tests.support.models.families import arguments_document
from tests.support.speaker import Speaker

SPEAKER = Speaker(Generic())
TEXT, NUMBER = {"type": "string"}, {"type": "integer"}
CHOICES = {"type": "array", "items": {"enum": ["a", "b", "c"]}, "uniqueItems": True}


class Cat(pydantic.BaseModel):
    kind: Literal["cat"] = "cat"


class Dog(pydantic.BaseModel):
    kind: Literal["dog", "pup"] = "dog"
    friend: "Pet | None" = None


Pet = Annotated[Cat | Dog, pydantic.Field(discriminator="kind")]
Room = enum.Enum("Room", {"hall": "hall", "küche": "küche"})


class House(pydantic.BaseModel):
    name: str = ""
    lit: set[Room] | None = None
    wings: list["House"] = []


def of(kind):
    return pydantic.TypeAdapter(kind).json_schema()


def holding(**properties):
    return {"type": "object", "properties": properties}


def allows(schema, value):
    return SPEAKER.allows(json.dumps(value, ensure_ascii=False), Expectation(answer=answer_document(schema)))


# A schema, values that it allows, and values that the grammar alone keeps out.
ENFORCED = {
    "tagged union": (
        of(Pet),
        [{"kind": "pup", "friend": {"kind": "cat"}}],
        [{}, {"kind": "dog", "friend": {}}],
    ),
    "set of an enum": (
        of(House),
        [{}, {"lit": None}, {"name": "a", "wings": [{"lit": ["küche", "hall"]}, {}]}],
        [{"lit": ["hall", "hall"]}, {"wings": [{"name": "", "lit": ["küche", "küche"]}]}],
    ),
    "titled choices": (
        CHOICES | {"items": {"anyOf": [{"const": 1, "title": "One"}, {"const": 12}, {"const": True}]}},
        [[12, 1, True]],
        [[1, 12, 1]],
    ),
    "keys of an enum": (of(dict[Room, int]), [{"küche": 1}], [{"attic": 1}, {"hall": "1"}]),
    "keys of a pattern": (
        {"type": "object", "propertyNames": {"pattern": r"^\d+$"}, "additionalProperties": TEXT},
        [{"12": "a"}],
        [{"a": "a"}, {"1": 1}],
    ),
    "undefined": ({"anyOf": [{"not": {}}, CHOICES]}, [["a"]], [1, ["a", "a"]]),
    "named parts": (
        {"$id": "Node", **holding(next={"$ref": "Node"}, n={"$ref": "#n"})}
        | {"definitions": {"a": NUMBER | {"id": "#n"}}},
        [{"next": {"n": 1}}],
        [{"next": {"n": "1"}}],
    ),
    "a path to a sibling": (
        holding(**{"a/b": {"anyOf": [TEXT]}, "c": {"$ref": "#/properties/a~1b/anyOf/0"}}),
        [{"c": ""}],
        [{"c": 1}],
    ),
    "old drafts": (
        holding(a={"required": True, "items": [NUMBER | {"minimum": 1, "exclusiveMinimum": True}]}),
        [{"a": [2, None]}],
        [{}, {"a": [1]}],
    ),
    "Go's nulls": (
        holding(a=TEXT | {"enum": None, "items": None}) | {"required": None},
        [{"a": ""}],
        [{"a": 1}],
    ),
    "hundredths": ({"type": "number", "multipleOf": 0.01}, [0.07], [0.071]),
    "dates": (TEXT | {"format": "date"}, ["2024-02-29"], ["2024-02-30", "2024-02"]),
}
# The same, where it takes the check to keep them out.
CHECKED = {
    "overlap": ({"oneOf": [NUMBER, {"minimum": 5}]}, [1, 5.5], [6]),
    "set of strings": (of(set[str]), [["a", "b"]], [["a", "a"]]),
    "not": (TEXT | {"not": {"const": "a"}}, ["b"], ["a"]),
    "condition": (
        holding(on={"type": "boolean"})
        | {"if": holding(on={"const": True}), "then": holding(level=NUMBER) | {"required": ["level"]}},
        [{"on": True, "level": 1}, {"on": False}],
        [{"on": True}],
    ),
    "dependencies": (holding(a=NUMBER) | {"dependencies": {"a": ["b"]}}, [{"a": 1, "b": 2}], [{"a": 1}]),
    "contains": ({"type": "array", "contains": {"const": 1}}, [[0, 1]], [[0]]),
    "two of three": (
        holding(a=TEXT, b=TEXT, c=TEXT) | {"minProperties": 2},
        [{"a": "", "c": ""}],
        [{"a": ""}],
    ),
    "overlapping keys": (
        {
            "type": "object",
            "patternProperties": {"a": NUMBER, "b": {"minimum": 2}},
            "unevaluatedProperties": False,
        },
        [{"ab": 2}],
        [{"ab": 1}, {"c": 1}],
    ),
}
# A pattern, a text that matches, one that does not, and whether the grammar knows.
PATTERNS = [
    (r"^\d\w\s$", "1_\xa0", "\u0661_ ", True),
    (r"^[\w-.]+$", "a-.", "a,", True),
    (r"^[^\D][\S\d]$", "1a", "aa", True),
    (r"^\p{Lu}\P{L}\p{Script=Greek}$", "É1λ", "é1λ", True),
    (r"^\u00e9\ud83d\ude00\u{1F600}\x41\cJ$", "é😀😀A\n", "é😀😀A", True),
    (r"^\/\_\-\<{a}$", "/_-<{a}", "/_-{a}", True),
    (r"^[[&~]+[^]$", "[&&~\n", "a\n", True),
    (r"^(?<year>\d{2}).+?$", "24a", "24a\n", True),
    (r"^(?=.*\d)(?=.*[A-Z]|!).{3,}$", "a1B", "a1b", True),
    (r"\A\p{Alpha}[[:digit:]][a-z&&[^b]]\Q.*\E\z", "a1c.*", "a1b.*", True),
    (r"(?i)^ab$", "AB", "AC", True),
    (r"^(?!__)[^\p{Cc}/]{1,200}$", "_a", "__a", False),
    (r"^[a-z.]+(?<!\.)$", "a.b", "a.", False),
    (r"^(?<q>[ab])x\k<q>\1$", "axaa", "axab", False),
    (r"\bcat\b", "écat", "cats", False),
]


@pytest.mark.parametrize("name", ENFORCED | CHECKED)
def test_what_libraries_write(name):
    schema, good, bad = (ENFORCED | CHECKED)[name]
    for value in good:
        assert (allows(schema, value), first_violation(schema, value, formats=True)) == (True, None)
    for value in bad:
        assert allows(schema, value) == (name in CHECKED)
        assert first_violation(schema, value, formats=True) or name == "tagged union"
    assert not (name in CHECKED and answer_document(schema).exact)


def test_a_tagged_union_needs_no_holding_back():
    assert answer_document(of(Pet)).exact


@pytest.mark.parametrize(("pattern", "good", "bad", "enforced"), PATTERNS)
def test_patterns(pattern, good, bad, enforced):
    schema = TEXT | {"pattern": pattern}
    assert (allows(schema, good), allows(schema, bad)) == (True, not enforced)
    assert answer_document(schema).exact == enforced
    assert (first_violation(schema, good), bool(first_violation(schema, bad))) == (None, True)


@pytest.mark.parametrize("limits", [{}, {"minItems": 2}, {"maxItems": 0}, {"minItems": 1, "maxItems": 2}])
def test_the_grammar_allows_exactly_the_valid_selections(limits):
    for size in range(5):
        for value in map(list, itertools.product("abc", repeat=size)):
            assert allows(CHOICES | limits, value) == (not first_violation(CHOICES | limits, value))


@families
def test_every_format_holds_a_call_to_a_selection_and_a_look_ahead(name):
    code = {"anyOf": [{"not": {}}, TEXT | {"pattern": r"^(?=.*\d)\w+$"}]}
    family, tools = family_of(name), {"act": arguments_document(holding(code=code, rooms=CHOICES))}
    for values in ({"code": "a1", "rooms": ["c", "a"]}, {"rooms": ["a", "a"]}, {"code": "a"}):
        reply, thinking = family.reply([("act", values)])
        expected = Expectation(tools, "required", thinking=thinking)
        assert family.speaker.allows(reply, expected) == (len(values) == 2)
        assert len(values) < 2 or family.speaker.parse([reply], expected)[2] == [("act", values)]


HOSTILE = "^(a|a)+$"
DOUBLING = {str(n): {"allOf": [{"$ref": f"#/$defs/{n + 1}"}] * 2} for n in range(60)} | {"60": TEXT}


@pytest.mark.parametrize(
    ("schema", "value"),
    [
        ({"pattern": HOSTILE}, "a" * 60 + "!"),
        ({"unevaluatedProperties": False, "patternProperties": {HOSTILE: {}}}, {"a" * 60 + "!": 1}),
        ({"$ref": "#/$defs/0", "$defs": DOUBLING}, ""),
        ({"$ref": "#"}, ""),
    ],
)
def test_a_hostile_schema_passes_nothing_and_holds_nothing_up(monkeypatch, schema, value):
    monkeypatch.setattr(validation, "MAX_SECONDS", 0.05)
    monkeypatch.setattr(loosening, "_REPAIR_SECONDS", 0.05)
    began = time.thread_time()
    assert "takes too long" in first_violation(schema, value)
    assert arguments_document(holding(a={"$id": "a"} | schema))
    assert time.thread_time() - began < 20


@pytest.mark.parametrize(
    "pattern", ["((a{999}){999}){999}", "(" * 4000 + ")" * 4000, "[a", "a)", r"\p{Nope}"]
)
def test_a_pattern_that_cannot_be_checked_is_refused(pattern):
    with pytest.raises(InvalidRequest, match="cannot be used"):
        answer_document({"pattern": pattern})


def test_no_reference_is_fetched():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/a.json"
        for schema in ({"$ref": url}, {"$id": url, "$schema": url, "not": {"$ref": "b.json"}}):
            first_violation(schema, 1)
            with pytest.raises(InvalidRequest, match="nothing is fetched"):
                answer_document(schema)
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()
