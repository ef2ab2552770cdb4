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


SCHEMAS = [
    {"$ref": "#"},
    {"type": "string", "pattern": "^(a{1000}){1000}(a|b)*a(a|b){200}$"},
    {"type": "array", "minItems": 10**9, "items": {"type": "string", "minLength": 10**9}},
    {"type": "number", "multipleOf": 1e-300},
    {"enum": [f"value {n}" for n in range(50_000)]},
    {"properties": {f"p{n}": {"type": "string"} for n in range(5000)} | {"last": {"not": {}}}},
    {"allOf": [{"anyOf": [{"properties": {f"{n}{m}": {}}} for m in "abcd"]} for n in range(24)]},
    {
        "$ref": "#/$defs/40",
        "$defs": {f"{n + 1}": {"allOf": [{"$ref": f"#/$defs/{n}"}] * 2} for n in range(40)} | {"0": {}},
    },
    nested(28, lambda inner: {"type": "object", "properties": {"a": inner}, "uniqueItems": True}),
]


@pytest.mark.parametrize("schema", SCHEMAS, ids=range(len(SCHEMAS)))
def test_a_hostile_schema_gets_an_answer_soon(server, schema):
    tool = {
        "type": "function",
        "function": {
            "name": "f",
            "parameters": {"properties": {"a": schema}, "$defs": schema.get("$defs", {})},
        },
    }
    for fields in (
        {"response_format": {"type": "json_schema", "json_schema": {"schema": schema}}},
        {"tools": [tool], "tool_choice": "required"},
    ):
        before = sum(server.worker().cpu_times()[:2])
        response = server.post(max_tokens=3, **fields)
        worked = sum(server.worker().cpu_times()[:2]) - before  # on a busy machine, less than the wait
        assert response.status_code in (200, 400) or "too long to check" in response.text, response.text
        read = response.json().get("usage", {}).get("prompt_tokens", 0)  # a tool that is taken is read too
        assert min(worked, response.elapsed.total_seconds()) < 10 + read / 100
