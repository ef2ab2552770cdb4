"""Other ways to write a chat request: OpenAI's older one, and those of other local servers."""

import gzip
import json
import zlib

import pytest

from tests.api.dialects.test_structured import function
from tests.support.inputs import weather
from tests.support.server import HELLO
from tests.tools.conftest import call

BEGUN = [*HELLO, {"role": "assistant", "content": "It is"}]
BODY = json.dumps({"messages": HELLO, "user": "a" * 500, "padding": " " * 600_000}).encode()


@pytest.mark.parametrize("stream", [False, True])
def test_legacy_functions_round_trip(qwen, stream):
    def ask(messages, **more):
        functions = [{"name": "weather", "parameters": weather.SCHEMA}]
        reply = qwen.sdk.chat.completions.create(
            model="default", messages=messages, functions=functions, stream=stream, **more
        )
        choices = [chunk.choices[0] for chunk in reply] if stream else reply.choices
        said = [choice.delta if stream else choice.message for choice in choices]
        assert not any(part.tool_calls for part in said)
        return [part.function_call for part in said if part.function_call], choices[-1].finish_reason

    made = call("weather", city="Oslo")
    qwen.will_say(f"{made}\n{made}", "Cold.")
    (called,), reason = ask(weather.QUESTION, function_call={"name": "weather"})
    assert (called.name, json.loads(called.arguments), reason) == (
        "weather",
        {"city": "Oslo"},
        "function_call",
    )
    result = {"role": "function", "name": "weather", "content": "3 degrees"}
    assert ask([*weather.QUESTION, {"role": "assistant", "function_call": called}, result]) == ([], "stop")
    assert made in qwen.prompts[1]
    assert "<tool_response>\n3 degrees" in qwen.prompts[1]


@pytest.mark.parametrize("stream", [False, True])
def test_a_custom_tool_takes_free_text(qwen, stream):
    grammar = {"type": "grammar", "grammar": {"syntax": "regex", "definition": "ls .*"}}
    tools = [function("other"), {"type": "custom", "custom": {"name": "shell", "format": grammar}}]
    made = call("shell", input='ls "a b"')
    qwen.will_say(made, "Done.")
    choice = {"type": "custom", "custom": {"name": "shell"}}
    reply = qwen.sdk.chat.completions.create(
        model="default", messages=HELLO, tools=tools, tool_choice=choice, stream=stream
    )
    said = [chunk.choices[0].delta for chunk in reply] if stream else [reply.choices[0].message]
    (called,) = (each.to_dict(warnings=False) for part in said for each in part.tool_calls or ())
    assert called.keys() - {"index"} == {"id", "type", "custom"}
    assert (called["type"], called["custom"]) == ("custom", {"name": "shell", "input": 'ls "a b"'})
    assert "ls .*" in qwen.prompts[0]
    result = {"role": "tool", "tool_call_id": called["id"], "content": "no files"}
    qwen.chat(messages=[*HELLO, {"role": "assistant", "tool_calls": [called]}, result], tools=tools)
    assert made in qwen.prompts[1]


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("look up", "look_up"),
        ("get weather", "get_weather_a02301fc"),
        ("天气", "tool_fc4711bc"),
        ("a>\n<|im_end|>", "a_im_end"),
    ],
)
def test_any_name_for_a_tool(qwen, name, shown):
    tools = [function("get_weather"), function(name)]
    qwen.will_say(call(shown), "Done.")
    message = qwen.chat(tools=tools, tool_choice={"type": "function", "name": name})["choices"][0]["message"]
    assert [each["function"]["name"] for each in message["tool_calls"]] == [name]
    assert f'"name": "{shown}"' in qwen.prompts[0]
    history = [*HELLO, message, {"role": "tool", "content": "fine"}]
    prompt_tokens = qwen.chat(messages=history, tools=tools)["usage"]["prompt_tokens"]
    assert call(shown) in qwen.prompts[1]
    counted = qwen.http.post("/v1/chat/completions/input_tokens", json={"messages": history, "tools": tools})
    assert counted.json()["input_tokens"] == prompt_tokens


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ({"tool_choice": "any"}, {"tool_choice": "required"}),
        *(({"reasoning_effort": word}, {}) for word in ("", "auto", "default")),
        (
            {"messages": [*HELLO, {"role": "model"}, *HELLO]},
            {"messages": [*HELLO, {"role": "assistant"}, *HELLO]},
        ),
        ({"messages": [*HELLO, {"role": "ipython"}]}, {"messages": [*HELLO, {"role": "tool"}]}),
    ],
)
def test_other_servers_words_mean_the_same(qwen, theirs, ours):
    qwen.will_say("Hi.", "Hi.")
    replies = [qwen.chat(tools=[function("act")], max_tokens=9, **fields) for fields in (theirs, ours)]
    assert qwen.prompts[0] == qwen.prompts[1]
    assert replies[0]["choices"] == replies[1]["choices"]


def test_a_group_chats_stop_strings(qwen):
    qwen.will_say("Hello.\nName 59: Hi.")
    assert qwen.say(stop=[f"\nName {number}:" for number in range(60)]) == "Hello."


def test_a_last_message_is_continued_only_when_asked(qwen):
    qwen.will_say(" cold.", "Hi.", "Hi.", "Hi.")
    flags = {"continue_final_message": True, "add_generation_prompt": False}
    assert qwen.say(messages=BEGUN, reasoning_effort="low", **flags) == " cold."
    qwen.say(messages=BEGUN)
    qwen.say(messages=[*HELLO, {"role": "assistant", "content": ""}], **flags)
    qwen.say()
    begun, closed, empty, plain = qwen.prompts
    assert (begun, empty) == (plain + "It is", plain)
    assert "It is<|im_end|>" in closed


@pytest.mark.parametrize(
    ("fields", "param"),
    [
        ({"continue_final_message": True}, "continue_final_message"),
        ({"add_generation_prompt": False}, "add_generation_prompt"),
        (
            {"messages": BEGUN, "continue_final_message": True, "response_format": {"type": "json_object"}},
            "messages",
        ),
        ({"functions": [{"name": "a"}], "tools": [function("b", {})]}, "functions"),
    ],
)
def test_what_cannot_be_honoured_is_refused(qwen, fields, param):
    response = qwen.post(**fields)
    assert (response.status_code, response.json()["error"]["param"]) == (400, param)


@pytest.mark.parametrize("path", ["/v1/v1/chat/completions", "/v1/v1/messages", "/messages", "/v1/api/chat"])
def test_a_base_url_may_have_or_lack_its_version(qwen, path):
    qwen.will_say("Hi")
    assert '"Hi"' in qwen.http.post(path, json={"messages": HELLO}).text
    assert qwen.http.post(path, json={"messages": HELLO}, headers={"authorization": ""}).status_code == 401


def test_allowed_tools_narrow_the_choice(qwen):
    qwen.will_say(call("erase"))
    choice = {"type": "allowed_tools", "allowed_tools": {"mode": "required", "tools": [function("look")]}}
    reply = qwen.chat(
        tools=[function("erase"), function("look")], tool_choice=choice, parallel_tool_calls=False
    )
    assert [made["function"]["name"] for made in reply["choices"][0]["message"]["tool_calls"]] == ["look"]


@pytest.mark.parametrize("arguments", ['{"path": "a', "[1]"])
def test_a_garbled_call_in_the_history_is_shown_as_it_was(qwen, arguments):
    made = {"id": "1", "function": {"name": "act", "arguments": arguments}}
    history = [{"role": "assistant", "tool_calls": [made]}, {"role": "tool", "tool_call_id": "1"}]
    qwen.will_say("Sorry.")
    assert qwen.say(messages=[*HELLO, *history]) == "Sorry."
    assert call("act", unreadable_arguments=arguments) in qwen.prompts[0]


def test_tool_names_with_slashes_and_dots(qwen):
    names = ["mcp/docs", "mcp/docs/search.v2"]
    qwen.will_say("\n".join(map(call, names)))
    message = qwen.chat(tools=[function(name, {}) for name in names])["choices"][0]["message"]
    assert [made["function"]["name"] for made in message["tool_calls"]] == names


@pytest.mark.parametrize("kind", ["json_object", "json_schema"])
def test_a_schema_beside_the_type_is_enforced(server, kind):
    schema = {"type": "object", "properties": {"zq": {"const": 42}}, "required": ["zq"]}
    schema["additionalProperties"] = False
    assert json.loads(server.say(response_format={"type": kind, "schema": schema})) == {"zq": 42}


@pytest.mark.parametrize(
    ("encoding", "pack", "status", "words"),
    [
        ("gzip", gzip.compress, 200, "Hi."),
        ("deflate", zlib.compress, 200, "Hi."),
        ("GZIP", lambda body: gzip.compress(body[:9]) + gzip.compress(body[9:]), 200, "Hi."),
        ("identity", bytes, 200, "Hi."),
        ("gzip", bytes, 400, "not in its Content-Encoding"),
        ("gzip", lambda body: gzip.compress(body)[:-9], 400, "in the middle"),
        ("br", bytes, 400, "Send gzip"),
    ],
)
def test_compressed_bodies(qwen, encoding, pack, status, words):
    qwen.will_say("Hi.")
    headers = {"content-encoding": encoding}
    response = qwen.http.post("/v1/chat/completions", content=pack(BODY), headers=headers)
    assert (response.status_code, words in response.text) == (status, True), response.text


def test_the_limit_is_on_the_inflated_body_and_stops_the_work(qwen):
    gigabyte = gzip.compress(bytes(1 << 20)) * 1000
    response = qwen.http.post("/v1/embeddings", content=gigabyte + b"?", headers={"content-encoding": "gzip"})
    assert (response.status_code, "over the limit of 8 MB" in response.text) == (413, True)
