"""A template comes with a stranger's model, and a schema with any request."""

import time

import pytest

from appliance.chat.templates import sandbox
from appliance.chat.templates.template import ChatTemplate
from appliance.errors import ApplianceError
from tests.support import files

DOUBLING = "{% set n = namespace(v=START) %}{% for i in range(99) %}{% set n.v = NEXT %}{% endfor %}{{ n.v }}"
HOSTILE = [
    "{% set r = range(99999) | list %}{% for a in r %}{% for b in r %}{% endfor %}{% endfor %}",
    "{% macro f(n) %}{% if n %}{{ f(n - 1) }}{{ f(n - 1) }}{% endif %}{% endmacro %}{{ f(99) }}",
    "{% macro f() %}{{ f() }}{% endmacro %}{{ f() }}",
    *("{{ 'a' * 10**11 }}", "{{ 9**(9**9) }}", "{{ 'a'.ljust(10**11) }}", "{{ 'a' | center(10**11) }}"),
    *("{{ '%99999999999s' % 'a' }}", "{{ '{:99999999999}'.format(1) }}", "{{ lipsum(10**9) }}"),
    "{{ ('a' * 10**6).replace('a', 'b' * 10**6) }}",
    "{{ ('a' * 10**6) | join('b' * 10**6) }}",
    *(
        DOUBLING.replace("START", start).replace("NEXT", following)
        for start, following in (
            ("'a'", "n.v ~ n.v"),
            ("'a'", "n.v + n.v"),
            ("2", "n.v * n.v"),
            ("[]", "[n.v, n.v]"),
        )
    ),
    "{{ " + "(" * 5000 + "1" + ")" * 5000 + " }}",
    "{{ ''.__class__.__mro__[1].__subclasses__() }}",
]


@pytest.mark.parametrize("source", HOSTILE, ids=range(len(HOSTILE)))
def test_a_hostile_template_is_stopped(source, monkeypatch):
    monkeypatch.setattr(sandbox, "MAX_SECONDS", 0.2)
    started = time.thread_time()
    with pytest.raises(ApplianceError, match="chat template"):
        ChatTemplate(source, "", "").render([], {})
    assert time.thread_time() - started < 2


@pytest.mark.parametrize("name", ["Qwen3.5-4B", "openai-gpt-oss-120b", "meta-llama-Llama-3.1-8B-Instruct"])
def test_a_real_one_has_room_for_a_long_conversation(name):
    messages = [
        {"role": role, "content": "word " * 400} for _ in range(400) for role in ("user", "assistant")
    ]
    assert (
        len(ChatTemplate(files.template_path(name).read_text("utf-8"), "", "").render(messages[:-1], {}))
        > 1_500_000
    )


def nested(depth, wrap):
    return wrap(nested(depth - 1, wrap)) if depth else {"type": "string"}


# Each with the status that it gets as a response format, and as a tool.
SCHEMAS = {
    "itself": ({"$ref": "#"}, 400, 200),
    "vast pattern": ({"type": "string", "pattern": "^(a{1000}){1000}(a|b)*a(a|b){200}$"}, 400, 200),
    "vast minimum": (
        {"type": "array", "minItems": 10**9, "items": {"type": "string", "minLength": 10**9}},
        200,
        200,
    ),
    "tiny multiple": ({"type": "number", "multipleOf": 1e-300}, 200, 200),
    "many values": ({"enum": [f"value {n}" for n in range(50_000)]}, 200, 400),
    "many properties": (
        {"properties": {f"p{n}": {"type": "string"} for n in range(5000)} | {"last": {"not": {}}}},
        200,
        400,
    ),
    "many choices": (
        {"allOf": [{"anyOf": [{"properties": {f"{n}{m}": {}}} for m in "abcd"]} for n in range(24)]},
        200,
        200,
    ),
    # No answer can be checked against it, so none is given.
    "doubling": (
        {
            "$ref": "#/$defs/40",
            "$defs": {f"{n + 1}": {"allOf": [{"$ref": f"#/$defs/{n}"}] * 2} for n in range(40)} | {"0": {}},
        },
        502,
        200,
    ),
    "deep": (
        nested(28, lambda inner: {"type": "object", "properties": {"a": inner}, "uniqueItems": True}),
        200,
        200,
    ),
}


@pytest.mark.parametrize("name", SCHEMAS)
def test_a_hostile_schema_gets_an_answer_soon(qwen, name):
    schema, format_status, tool_status = SCHEMAS[name]
    parameters = {"properties": {"a": schema}, "$defs": schema.get("$defs", {})}
    tool = {"type": "function", "function": {"name": "f", "parameters": parameters}}
    for fields, status in (
        ({"response_format": {"type": "json_schema", "json_schema": {"schema": schema}}}, format_status),
        ({"tools": [tool], "tool_choice": "required"}, tool_status),
    ):
        qwen.will_say()
        started = time.process_time()  # the server's work too, which a busy machine does not add to
        response = qwen.post(max_tokens=3, temperature=0, **fields)
        assert response.status_code == status, response.text
        assert time.process_time() - started < 10
