"""Every dialect's way to constrain a reply, on every route that takes a prompt: honoured, or refused."""

import json

import pytest

from tests.support.server import HELLO

BOUND, FREE = "4711", "Free text."
SCHEMA, GRAMMAR = {"const": int(BOUND)}, f'root ::= "{BOUND}"'
FORMAT = {"type": "json_schema", "schema": SCHEMA}
TOOL = {"name": "look_up", "input_schema": {}, "type": "function", "function": {"name": "look_up"}}
FIELDS = {
    "response_format": {"type": "json_schema", "json_schema": {"schema": SCHEMA}},
    "responseFormat": FORMAT,
    "json_schema": SCHEMA,
    "grammar": GRAMMAR,
    "guided_json": SCHEMA,
    "guided_choice": [BOUND],
    "guided_grammar": GRAMMAR,
    "guided_regex": BOUND,
    "structured_outputs": {"json": SCHEMA},
    "regex": BOUND,
    "ebnf": GRAMMAR,
    "format": SCHEMA,
    "text": {"format": FORMAT},
    "output_format": FORMAT,
    "output_config": {"format": FORMAT},
}
OPENAI = {*list(FIELDS)[:9]} - {"guided_regex"}
CHAT, PROMPT = {"messages": HELLO}, {"prompt": "Well?"}
ROUTES = {
    "/v1/chat/completions": (CHAT, OPENAI),
    "/v1/completions": (PROMPT, OPENAI),
    "/completion": (PROMPT, OPENAI),
    "/infill": ({"input_prefix": "a = "}, OPENAI),
    "/v1/responses": ({"input": "Well?"}, {"text"}),
    "/v1/messages": (CHAT, {"output_format", "output_config"}),
    "/api/chat": (CHAT, {"format"}),
    "/api/generate": (PROMPT, {"format"}),
    "/v1/chat/runs": (CHAT, set()),
}


def post(server, route, **fields):
    server.will_say(FREE)
    return server.http.post(route, json=ROUTES[route][0] | {"stream": False} | fields)


@pytest.mark.parametrize("route", ROUTES)
def test_a_constraint_is_honoured_or_refused(qwen, route):
    for name, value in FIELDS.items():
        response = post(qwen, route, **{name: value})
        if name in ROUTES[route][1]:
            assert f'"{BOUND}"' in response.text and FREE not in response.text, name
        else:
            assert response.status_code == 400 and name in response.text, name


@pytest.mark.parametrize("route", [route for route in ROUTES if route != "/v1/chat/runs"])
def test_a_required_call_is_made_or_refused(qwen, route):
    is_anthropic = route == "/v1/messages"
    tool, choice = (
        ({"name": "look_up", "input_schema": {}}, {"type": "any"}) if is_anthropic else (TOOL, "required")
    )
    response = post(qwen, route, tools=[tool], tool_choice=choice)
    if route in ("/v1/chat/completions", "/v1/responses", "/v1/messages"):
        reply = response.json()
        assert "look_up" in json.dumps([reply.get(key) for key in ("choices", "output", "content")])
    else:
        assert response.status_code == 400 and "tool_choice" in response.text


@pytest.mark.parametrize("route", ["/v1/completions", "/api/chat"])
def test_a_field_that_asks_for_nothing_is_let_through(qwen, route):
    idle = {"response_format": {"type": "text"}, "format": "", "grammar": None, "text": {"verbosity": "low"}}
    assert FREE in post(qwen, route, tool_choice="auto", **idle).text
