"""What coding agents send, which their users cannot edit."""

import base64
import json

import pytest

from appliance.engine.engine import Engine
from tests.api.dialects.test_responses import create
from tests.api.dialects.test_structured import function
from tests.support.inputs import samples
from tests.support.models.families import arguments_document
from tests.support.server import HELLO
from tests.tools.conftest import call

STRING = {"type": "string"}
# What is written, and what is left of it to enforce.
AWKWARD = [
    ({"type": "array", "items": STRING, "uniqueItems": True}, {"type": "array", "items": STRING}),
    (
        {"type": "string", "maxLength": 9, "pattern": "^(?!__)[^/]+$"},
        STRING | {"maxLength": 9, "pattern": "^[^/]+$"},
    ),
    ({"type": "object", "propertyNames": {"maxLength": 3}}, {"type": "object"}),
    ({"oneOf": [{"enum": ["a"]}, STRING]}, {"anyOf": [{"enum": ["a"]}, STRING]}),
    ({"type": "integer", "minimum": 2, "maximum": 1}, {"type": "integer", "minimum": 2}),
    ({"type": "strng"}, {}),
    ({"type": "STRING"}, STRING),
    ({"$ref": "https://schemas.invalid/a.json"}, {}),
    ({"type": "object", "properties": [], "required": 1}, {"type": "object"}),
    ({"allOf": 3, "anyOf": "a"}, {}),
]


def holding(inner):
    return {"type": "object", "properties": {"a": {"enum": [1]}, "b": inner}, "required": ["a", "b"]}


@pytest.mark.parametrize(("written", "kept"), AWKWARD)
def test_a_tool_that_is_not_strict_loses_only_what_cannot_be_enforced(qwen, written, kept):
    assert arguments_document(holding(written)).root["properties"] == holding(kept)["properties"]
    qwen.will_say("Hi.")
    assert qwen.say(tools=[function("act", holding(written))]) == "Hi."


def test_a_definition_is_loosened_not_what_refers_to_it():
    schema = holding({"$ref": "#/$defs/name"}) | {"$defs": {"name": STRING | {"pattern": "(b"}}}
    document = arguments_document(schema)
    assert document.resolve(document.root["properties"]["b"]) == STRING


def test_with_tool_choice_none_no_schema_is_compiled(server):
    strict = function("act", holding({"type": "strng"}), strict=True)
    assert server.post(tools=[strict], max_tokens=1).status_code == 400
    assert server.post(tools=[strict], max_tokens=1, tool_choice="none").status_code == 200


def test_gos_way_to_write_no_parameters(server):
    tool = function("ping", {"type": "", "properties": None})
    reply = server.chat(tools=[tool], tool_choice="required", parallel_tool_calls=False)
    assert reply["choices"][0]["message"]["tool_calls"][0]["function"]["arguments"] == "{}"


@pytest.mark.parametrize("kind", [["null", "object"], "OBJECT", "dict", "array", 7])
def test_arguments_are_an_object_whatever_their_type_says_and_the_last_tool_of_a_name_counts(qwen, kind):
    qwen.will_say(call("act", a=1, b="2"))
    tools = [function("act", description="Outdated."), function("act", holding(STRING) | {"type": kind})]
    (made,) = qwen.chat(tools=tools)["choices"][0]["message"]["tool_calls"]
    assert (made["function"]["arguments"], "Outdated" in qwen.prompts[0]) == ('{"a": 1, "b": "2"}', False)


def test_a_request_that_does_not_ask_gets_no_built_in_tool(qwen):
    qwen.will_say("Hi.", "Hi.")
    sizes = [qwen.chat(**more)["usage"]["prompt_tokens"] for more in ({}, {"sogni_tools": False})]
    assert sizes[0] == sizes[1] < 30


@pytest.mark.parametrize("stream", [False, True])
def test_namespaces_and_custom_tools_round_trip_and_hosted_ones_are_left_out(qwen, stream):
    find = {"type": "function", "name": "find", "parameters": {"properties": {"words": STRING}}}
    grammar = {"type": "grammar", "syntax": "lark", "definition": "start: PATCH"}
    tools = [
        {"type": "image_generation"},
        {"type": "namespace", "name": "mcp__docs__", "description": "Manuals.", "tools": [find]},
        {"type": "custom", "name": "apply_patch", "format": grammar},
    ]
    calls = [call("mcp__docs__find", words="a b"), call("apply_patch", input='*** "Begin"\n+a')]
    qwen.will_say("\n".join(calls), "Done.")
    first = create(qwen, stream, input="Go.", tools=tools)
    found, patched = first.output
    assert (found.namespace, found.name, json.loads(found.arguments)) == (
        "mcp__docs__",
        "find",
        {"words": "a b"},
    )
    assert (patched.type, patched.name, patched.input) == (
        "custom_tool_call",
        "apply_patch",
        '*** "Begin"\n+a',
    )
    assert (qwen.prompts[0].count("image_generation"), "start: PATCH" in qwen.prompts[0]) == (1, True)
    assert "All mcp__docs__* tools: Manuals." in qwen.prompts[0]
    assert [tool.type for tool in first.tools] == ["namespace", "custom"]
    results = [
        {"type": f"{item.type}_output", "call_id": item.call_id, "output": "ok"} for item in first.output
    ]
    assert (
        create(qwen, stream, input=results, tools=tools, previous_response_id=first.id).output_text == "Done."
    )
    assert all(made in qwen.prompts[1] for made in calls)


@pytest.mark.parametrize(
    ("choice", "called"),
    [
        ({"type": "function", "name": "open"}, ("docs", "open")),
        ({"type": "function", "name": "find"}, (None, "find")),
        ({"type": "function", "name": "find", "namespace": "docs"}, ("docs", "find")),
        ({"tools": [{"type": "function", "name": "open"}]}, ("docs", "open")),
        ({"tools": [{"type": "namespace", "name": "mail"}]}, ("mail", "send")),
    ],
)
def test_a_choice_finds_a_tool_in_its_namespace(qwen, choice, called):
    find, show, send = ({"type": "function", "name": name} for name in ("find", "open", "send"))
    groups = {"docs": [find, show], "mail": [send]}
    tools = [*({"type": "namespace", "name": name, "tools": inner} for name, inner in groups.items()), find]
    choice = {"type": "allowed_tools", "mode": "required"} | choice if "tools" in choice else choice
    qwen.will_say(call("__".join(filter(None, called))))
    body = {"input": "Go.", "tools": tools, "tool_choice": choice}
    (made,) = qwen.http.post("/v1/responses", json=body).json()["output"]
    assert (made.get("namespace"), made["name"]) == called


def test_a_history_with_the_items_of_openais_hosted_tools(qwen):
    items = [
        {"type": "mcp_list_tools", "server_label": "wiki", "tools": []},
        {"type": "web_search_call", "id": "ws_1", "action": {"type": "search", "query": "fjord"}},
        {"type": "mcp_call", "name": "read", "arguments": '{"page": 1}', "output": "Deep."},
        {"type": "tool_search_call", "arguments": {"query": "maps"}},
        {"type": "shell_call_output", "call_id": "c", "output": [{"stdout": "a", "stderr": ""}]},
        {"type": "computer_call_output", "call_id": "d", "output": {"type": "computer_screenshot"}},
    ]
    qwen.will_say("Hi.", "Hi.")
    first = create(qwen, False, input=[*HELLO, *items, *HELLO])
    create(qwen, False, input="More.", previous_response_id=first.id)
    for prompt in qwen.prompts:
        assert '[Called web_search with {"type":"search","query":"fjord"}]' in prompt
        assert '[Called read with {"page": 1}]\nDeep.' in prompt
        assert "[Left out: shell_call_output]" in prompt


def test_claudes_names_and_tool_references(qwen):
    use = {"type": "tool_use", "id": "t1", "name": "search", "input": {}}
    result = {
        "type": "tool_result",
        "tool_use_id": "t1",
        "content": [{"type": "tool_reference", "tool_name": "act"}],
    }
    messages = [*HELLO, {"role": "assistant", "content": [use]}, {"role": "user", "content": [result]}]
    qwen.will_say("Hi.")
    statuses = [
        qwen.http.post("/v1/messages", json={"model": name, "messages": messages}).status_code
        for name in ("claude-sonnet-5", "sonata")
    ]
    assert statuses == [200, 404]
    assert "The tool act is available" in qwen.prompts[0]


def test_an_overflow_is_worded_as_agents_expect(server):
    message = server.post(messages=[{"role": "user", "content": "word " * 3000}]).json()["error"]["message"]
    assert " tokens > 2048 maximum" in message.partition("prompt is too long: 30")[2]
    assert "maximum context length is 2048 tokens" in message


def test_half_of_a_character_is_replaced(qwen):
    qwen.will_say("Hi.")
    body = rb'{"messages": [{"role": "user", "content": "\ud83d|\ud83d\ude00|\udc00|\\ud83d"}]}'
    response = qwen.http.post("/v1/chat/completions", content=body)
    assert response.headers["content-type"] == "application/json; charset=utf-8"
    assert "\ufffd|\U0001f600|\ufffd|\\ud83d" in qwen.prompts[0]


def test_half_of_a_character_in_an_earlier_call_is_replaced_too(qwen):
    made = {"id": "1", "function": {"name": "act", "arguments": r'{"text": "cut \ud83d"}'}}
    history = [{"role": "assistant", "tool_calls": [made]}, {"role": "tool", "tool_call_id": "1"}]
    qwen.will_say("Hi.")
    assert qwen.say(messages=[*HELLO, *history]) == "Hi."
    assert "cut \ufffd\n" in qwen.prompts[0]


def test_a_seed_of_minus_one_is_a_random_one(server):
    options = {"seed": -1, "temperature": 2, "top_p": 1, "top_k": 500, "max_tokens": 6}
    assert len({server.say(**options) for _ in range(4)}) > 1


def test_anthropics_hosted_tools_are_left_out_and_the_model_is_told(qwen):
    def post(*tools, **more):
        return qwen.http.post("/v1/messages", json={"messages": HELLO, "tools": tools} | more)

    hosted, shell = (
        {"type": "code_execution_20250825", "name": "code_execution"},
        {"type": "bash_20250124", "name": "bash"},
    )
    editor = {"type": "text_editor_20250728", "name": "str_replace_based_edit_tool"}
    qwen.will_say(call("bash", command="ls"))
    (made,) = post(hosted, shell, editor, {"type": "memory_20250818", "name": "memory"}).json()["content"]
    assert (made["name"], made["input"]) == ("bash", {"command": "ls"})
    assert "not available on this server: code_execution." in qwen.prompts[0]
    assert qwen.prompts[0].count("code_execution") == 1
    for choice in ({"type": "tool", "name": "code_execution"}, {"type": "any"}):
        refused = post(hosted, tool_choice=choice)
        assert (refused.status_code, "Only Anthropic can run code_execution" in refused.text) == (400, True)


def test_a_history_with_the_results_of_hosted_tools(qwen):
    page = {
        "type": "web_search_result",
        "title": "Fjords",
        "url": "fjords.example",
        "encrypted_content": "zz",
    }
    failure = {"type": "web_fetch_tool_result_error", "error_code": "unavailable"}
    blocks = [
        {"type": "server_tool_use", "id": "s1", "name": "web_search", "input": {"query": "fjord"}},
        {"type": "web_search_tool_result", "tool_use_id": "s1", "content": [page]},
        {"type": "web_fetch_tool_result", "tool_use_id": "s2", "content": failure},
    ]
    qwen.will_say("Hi.")
    statuses = [
        qwen.http.post(
            "/v1/messages", json={"messages": [*HELLO, {"role": "assistant", "content": said}, *HELLO]}
        ).status_code
        for said in (blocks, [{"type": "hologram"}])
    ]
    assert statuses == [200, 400]
    assert '{"query":"fjord"}]\nFjords\nfjords.example\nunavailable' in qwen.prompts[0]


def test_claude_codes_greeting_needs_no_key(qwen):
    assert qwen.http.head("/api/hello", headers={"authorization": ""}).status_code == 200


@pytest.mark.parametrize(
    ("path", "agent", "wanted"),
    [
        ("/v1/messages", "claude-cli/2.1.353 (external, cli)", (0.6, 0)),
        ("/v1/chat/completions", "opencode/1.19.5", (0.6, 0)),
        ("/v1/chat/completions", "QwenCode/0.24.4 (linux; x64)", (0.6, 0)),
        ("/v1/messages", "Anthropic/Python", (1, 1.5)),
    ],
)
def test_coding_agents_get_the_coding_preset(qwen, monkeypatch, path, agent, wanted):
    seen, generate = [], Engine.generate
    monkeypatch.setattr(Engine, "generate", lambda own, job: seen.append(job.sampling) or generate(own, job))
    qwen.will_say("Hm.\n</think>\n\nHi.")
    body = {"messages": HELLO, "thinking": {"type": "adaptive"}}
    assert qwen.http.post(path, json=body, headers={"user-agent": agent}).status_code == 200
    sampling = next(each for each in seen if each.max_tokens > 1)  # not that of reading ahead
    assert (sampling.temperature, sampling.presence_penalty) == wanted


def test_a_tools_picture_becomes_a_note_for_a_model_that_cannot_see(qwen):
    data = base64.b64encode(samples.png()).decode()
    picture = {"type": "image", "source": {"type": "base64", "data": data}}
    use = {"role": "assistant", "content": [{"type": "tool_use", "id": "t1", "name": "read", "input": {}}]}
    result = {"type": "tool_result", "tool_use_id": "t1", "content": [picture]}
    qwen.will_say("Hi.", "Hi.")
    statuses = [
        qwen.http.post(
            "/v1/messages", json={"messages": [*HELLO, use, {"role": "user", "content": said}]}
        ).status_code
        for said in ([result], [result, picture])
    ]
    assert statuses == [200, 400]
    output = [{"type": "input_image", "image_url": f"data:image/png;base64,{data}"}]
    items = [
        *HELLO,
        {"type": "function_call", "call_id": "t1", "name": "read"},
        {"type": "function_call_output", "call_id": "t1", "output": output},
    ]
    create(qwen, False, input=items)
    assert qwen.prompts[0] == qwen.prompts[1]
    assert "<tool_response>\n[Left out: this model cannot take image input]" in qwen.prompts[0]
