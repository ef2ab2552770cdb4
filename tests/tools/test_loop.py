import json

import pytest

from appliance.api.http import delivery
from appliance.chat.conversation import Message, ToolCall
from appliance.tools.circles import goes_in_circles
from tests.api.dialects.test_structured import function, named
from tests.support import files
from tests.support.scripted import ScriptedServer
from tests.support.server import HELLO, Server, run
from tests.tools.conftest import MCP_COMMAND, call, offered, run_one

WEATHER = function("weather", {"properties": {"city": {"type": "string"}, "days": {"type": "integer"}}})
COMPOSITION = ["enhance_prompt", "compose_script", "compose_lyrics", "compose_instrumental"]
EVERYDAY = ["current_time", "calculate", "calculate_date", "convert_units"]
PLANNING = ["compose_workflow", "compose_workflow_template"]


def deltas(server, **body):
    lines = server.post(stream=True, **body).text.splitlines()
    return [json.loads(line[6:]) for line in lines if line.startswith("data: {")]


def test_a_full_round_on_the_real_model_through_a_real_mcp_server(home):
    home.tools.write_text(f"[mcp.house]\ncommand = {json.dumps(MCP_COMMAND)}")
    with Server(home.root) as server:
        body = {"tool_choice": named("house_temperature"), "max_tokens": 60, "temperature": 0}
        reply = server.chat(**body)
        (result,) = reply["sogni_tool_results"]
        assert result["message"] == f"It is 21 degrees in the {result['params']['room']}."
        assert reply["choices"][0]["message"]["content"]

        key = server.add_key("tablet")
        assert server.post(key, **body).status_code == 400
        assert run("keys", "grant", "tablet", "house", home=home.root).returncode == 0
        assert server.post(key, **body).json()["sogni_tool_results"][0]["ok"]
        run("keys", "deny", "tablet", "house", home=home.root)
        assert server.post(key, **body).status_code == 400
        children = server.worker().children()
    assert children
    assert not any(child.is_running() for child in children)


def test_streamed_calls_have_the_shape_that_clients_need(house):
    house.will_say("Checking.\n\n" + call("weather", days=2, city="42") + "\n" + call("weather"))
    role, *_, first, second, finish = chunks = [c["choices"][0] for c in deltas(house, tools=[WEATHER])]
    assert role["delta"] == {"role": "assistant"}
    assert "".join(chunk["delta"].get("content", "") for chunk in chunks) == "Checking."
    for index, (chunk, arguments) in enumerate([(first, '{"days": 2, "city": "42"}'), (second, "{}")]):
        (made,) = chunk["delta"]["tool_calls"]
        assert made.pop("id").startswith("call_")
        assert made == {
            "index": index,
            "type": "function",
            "function": {"name": "weather", "arguments": arguments},
        }
    assert (finish["delta"], finish["finish_reason"]) == ({}, "tool_calls")


def test_under_auto_the_grammar_begins_at_the_call(house):
    house.will_say("Anything { goes </b> here.\n" + call("ping", invented=1))
    message = house.chat(tools=[function("ping")], sogni_tools=False)["choices"][0]["message"]
    assert message["content"] == "Anything { goes </b> here."
    assert {made["function"]["name"] for made in message["tool_calls"]} == {"ping"}


def test_a_tool_that_is_not_there_does_not_become_another(house):
    house.will_say("One moment.\n" + call("weather_warnings", city="Oslo"), "I cannot look that up.")
    (choice,) = house.chat(tools=[WEATHER], sogni_tools=False)["choices"]
    assert (choice["message"]["content"], choice["finish_reason"]) == (
        "One moment.\n\nI cannot look that up.",
        "stop",
    )
    assert "There is no tool named weather_warnings." in house.prompts[1]


@pytest.mark.parametrize(
    "replies",
    [
        (call("functions.Weather"), call("weather")),
        (call("forecast"), call("forecast")),  # told once, it is held to the names
        (call("weather") + call("forecast"),),
    ],
)
def test_a_call_after_a_wrong_name(house, replies):
    house.will_say(*replies)
    (made,) = house.chat(tools=[WEATHER], sogni_tools=False)["choices"][0]["message"]["tool_calls"]
    assert (made["function"]["name"], len(house.prompts)) == ("weather", len(replies))
    assert ("no tool named" in house.prompts[-1]) == ("forecast" in replies[0] and len(replies) > 1)


def test_a_forced_call_comes_after_the_thinking(house):
    house.will_say("Free { thought.\n</think>\n\n" + call("weather", city="Oslo"))
    message = house.chat(tools=[WEATHER], tool_choice="required", reasoning_effort="low")["choices"][0][
        "message"
    ]
    assert message["reasoning_content"] == "Free { thought."
    assert message["tool_calls"][0]["function"]["arguments"] == '{"city": "Oslo"}'


def test_none_offers_and_allows_no_call(house):
    house.will_say("No. " + call("weather"))
    assert "<tool_call>" not in house.say(tools=[WEATHER], tool_choice="none")
    assert offered(house) == []


@pytest.mark.parametrize("stream", [False, True])
def test_rounds_run_on_the_server(house, stream):
    both = call("house_temperature", room="attic") + "\n" + call("shed_temperature", room="kitchen")
    house.will_say("Looking.\n" + both, "Both are warm.")
    if stream:
        with house.sdk.chat.completions.stream(model="default", messages=HELLO) as events:
            chunks = [event.chunk.to_dict() for event in events if event.type == "chunk"]
            choice = events.get_final_completion().choices[0].to_dict()
        results = [result for chunk in chunks for result in chunk.get("sogni_tool_results", [])]
    else:
        reply = house.chat()
        choice, results = reply["choices"][0], reply["sogni_tool_results"]
    assert (choice["message"]["content"], choice["finish_reason"]) == ("Looking.\n\nBoth are warm.", "stop")
    assert not choice["message"].get("tool_calls")
    assert [(result["tool"], result["ok"]) for result in results] == [
        ("house_temperature", True),
        ("shed_temperature", True),
    ]
    assert "<tool_response>\nIt is 21 degrees in the attic.\n</tool_response>" in house.prompts[1]


def test_rounds_are_capped(house):
    house.will_say(*["Again. " + call("lights", who="me", room=f"room{n}") for n in range(9)])
    reply = house.chat()
    assert (len(reply["sogni_tool_results"]), len(house.prompts)) == (3, 4)
    assert reply["choices"][0]["finish_reason"] == "stop"


def test_the_same_call_runs_once_in_a_round(house, endpoint):
    endpoint.seen.clear()
    again = call("lights", who="me", room="hall")
    house.will_say(
        call("lights", room="hall", who="me") + again + call("lights", room="loft", who="me"), "Done."
    )
    assert len(house.chat()["sogni_tool_results"]) == len(endpoint.seen) == 2
    assert house.prompts[1].count("<function=lights>") == 2


@pytest.mark.parametrize(("last", "answer"), [("It is warm.", "It is warm."), ("", "I could not finish")])
def test_a_model_that_goes_in_circles_is_made_to_answer(house, last, answer):
    house.will_say(*[call("house_temperature", room="attic")] * 2, last)
    reply = house.chat()
    assert reply["choices"][0]["message"]["content"].startswith(answer)
    assert ["Answer now" in prompt for prompt in house.prompts] == [False, False, True]


@pytest.mark.parametrize(
    ("rounds", "circles"),
    [
        ("a1 a1", True),
        ("c1 a1 b1 a1 b1", True),
        ("a1 a2", False),
        ("a1 b1 a1", False),
        ("a1 b1 a1 c1", False),
    ],
)
def test_what_counts_as_a_circle(rounds, circles):
    """Each round is a tool and its result."""
    done = []
    for number, (name, result) in enumerate(rounds.split()):
        done.append(Message("assistant", "", calls=(ToolCall(str(number), name, "{}"),)))
        done.append(Message("tool", result, tool_call_id=str(number)))
    assert goes_in_circles(done) == circles


def test_prose_after_a_call_is_neither_waited_for_nor_shown(house):
    house.will_say(call("weather", city="Oslo") + "\nIt is sunny" + ", very" * 2000)
    reply = house.chat(tools=[WEATHER])
    (choice,) = reply["choices"]
    assert (choice["finish_reason"], len(choice["message"]["tool_calls"])) == ("tool_calls", 1)
    assert not choice["message"]["content"] and reply["usage"]["completion_tokens"] < 50


def test_a_preview_holds_the_servers_tools(house):
    house.will_say("Hi.")
    used = house.chat()["usage"]["prompt_tokens"]
    shown, counted = (
        house.http.post(path, json={"messages": HELLO}).json()
        for path in ("/apply-template", "/v1/chat/completions/input_tokens")
    )
    assert "house_temperature" in shown["prompt"]
    assert (shown["prompt"], counted["input_tokens"]) == (house.prompts[0], used)


def test_a_model_whose_template_has_no_tools_gets_the_owners(home, endpoint):
    url = f"http://127.0.0.1:{endpoint.server_port}"
    home.tools.write_text(f'[http.doorbell]\ndescription = "Who rang."\nurl = "{url}/bell"')
    with ScriptedServer(home.root, files.starter()) as server:
        server.will_say('<tool_call>\n{"name": "doorbell", "arguments": {}}\n</tool_call>', "Nobody.")
        reply = server.chat(sogni_tools=True)
        assert [result["ok"] for result in reply["sogni_tool_results"]] == [True]
        assert "Who rang." in server.prompts[0] and "compose_lyrics" not in server.prompts[0]
        abilities = server.http.get("/props").json()["chat_abilities"]
    assert abilities == {"format": "generic", "knows_tools": False, "thinks": False}


def test_a_mixed_turn_returns_the_clients_calls_and_runs_nothing(house, endpoint):
    endpoint.seen.clear()
    house.will_say(call("announce", text="hi") + "\n" + call("weather", city="Oslo"))
    reply = house.chat(tools=[WEATHER])
    assert [made["function"]["name"] for made in reply["choices"][0]["message"]["tool_calls"]] == ["weather"]
    assert (endpoint.seen, "sogni_tool_results" in reply) == ([], False)


def test_a_turn_cut_off_runs_nothing(house, endpoint):
    endpoint.seen.clear()
    house.will_say(call("announce", text="hi") + "\n" + call("announce", text="long " * 99))
    assert house.chat(max_tokens=60)["choices"][0]["finish_reason"] == "length"
    assert endpoint.seen == []


def test_a_hanging_tool_times_out_while_the_stream_is_kept_alive(house, monkeypatch):
    monkeypatch.setattr(delivery, "KEEP_ALIVE_SECONDS", 0.5)
    house.will_say(call("house_misbehave", how="hang"), "Sorry.")
    text = house.post(stream=True).text
    assert (
        text.index('"delta":{},"logprobs":null,"finish_reason":null}]}')
        < text.index("PROVIDER_TIMEOUT")
        < text.index("Sorry")
    )


def test_a_failing_tool_is_a_typed_result(house):
    result = run_one(house, "house_misbehave", how="fail")
    assert (result["ok"], result["error_type"]) == (False, "UNKNOWN_ERROR")
    assert "The fuse has blown." in house.prompts[1]


def test_an_mcp_server_that_dies_is_started_again(house):
    assert run_one(house, "house_misbehave", how="die")["retryable"]
    # Where Python starts slowly, as on Windows, the restart can outlast the three seconds that a call has.
    results = (run_one(house, "house_temperature", room="attic") for _ in range(10))
    assert next(result for result in results if result.get("error_type") != "PROVIDER_TIMEOUT")["ok"]


def test_an_mcp_server_does_not_inherit_our_key(house):
    assert run_one(house, "house_environment")["message"] == "HOUSE_NAME"


def test_what_a_grammar_cannot_enforce_is_validated(house):
    assert run_one(house, "house_count", things=["a", "a"])["error_type"] == "PARAMETER_INVALID"


def test_a_result_too_long_for_the_context_is_cut_and_says_so(house):
    assert len(run_one(house, "house_count", things=["many"])["message"]) == 100_000
    assert "more characters did not fit" in house.prompts[1]


def test_arguments_reach_a_request_as_data(house, endpoint):
    assert (
        run_one(house, "lights", room="../admin?x=1#", who="{room} é", level="1&fixed=2")["message"]
        == "Done."
    )
    note = "by {room} é".encode().decode("latin-1")
    assert endpoint.seen[-1] == ("GET", "/rooms/..%2Fadmin%3Fx%3D1%23?fixed=1&level=1%26fixed%3D2", note, "")
    run_one(house, "announce", text='"; rm')
    assert json.loads(endpoint.seen[-1][3]) == {"text": '"; rm'}


@pytest.mark.parametrize(
    ("room", "who", "requests"),
    [
        ("..", "me", 0),
        ("", "me", 0),
        ("hall", "me\r\nX-Admin: 1", 0),
        ("broken", "me", 1),
        ("moved", "me", 1),
    ],
)
def test_http_calls_that_fail(house, endpoint, room, who, requests):
    endpoint.seen.clear()
    result = run_one(house, "lights", room=room, who=who)
    assert result["error_type"] == ("UNKNOWN_ERROR" if requests else "PARAMETER_INVALID")
    assert len(endpoint.seen) == requests


def test_which_tools_are_offered(house):
    def names(key, **body):
        house.will_say("Hi.")
        assert house.post(key, **body).status_code == 200
        return offered(house)

    key = house.services.keys.add("new")
    assert names(key) == []
    assert names(key, sogni_tools=True) == names(key, sogni_tool_execution=True) == [*COMPOSITION, *EVERYDAY]
    agents = {*COMPOSITION, *EVERYDAY, *PLANNING, "ask_clarifying_question", "finalize_response"}
    assert set(names(key, sogniTools="creative-agent")) == agents
    assert names(key, sogni_tools=False) == names(key, sogni_tools="none") == names(key, n=2) == []
    assert names(key, tools=[function("compose_script")], sogni_tools=True).count("compose_script") == 1
    house.services.keys.change_tools("new", grant=["shed", "lights"])
    assert names(key) == ["lights", "shed_temperature"]
    assert names(key, sogni_tools=True) == [*COMPOSITION, *EVERYDAY, "lights", "shed_temperature"]
    manual = names(key, sogni_tool_execution=False)  # the caller runs them, so none needs a model here
    assert ("generate_image" in manual, "lights" in manual) == (True, False)


@pytest.mark.parametrize("choice", ["required", named("own")])
def test_required_means_one_of_the_callers_tools_and_leaves_the_prompt_alone(house, choice):
    body = {"tools": [function("own")], "sogni_tools": True, "parallel_tool_calls": False}
    house.will_say("Hi.", call("enhance_prompt", prompt="A cat"))
    house.chat(**body)
    reply = house.chat(**body, tool_choice=choice)
    assert [made["function"]["name"] for made in reply["choices"][0]["message"]["tool_calls"]] == ["own"]
    assert "sogni_tool_results" not in reply
    assert house.prompts[0] == house.prompts[1]
    assert "enhance_prompt" in offered(house)


def test_tokens_and_manual_mode_get_the_raw_call(house):
    token = house.http.post("/v1/auth/tokens").json()["token"]
    for key, body in ((token, {"sogni_tools": True}), (None, {"sogni_tool_execution": False})):
        house.will_say(call("compose_lyrics", prompt="Rain"))
        ask = [{"role": "user", "content": "Compose lyrics."}]
        choice = house.post(key, messages=ask, **body).json()["choices"][0]
        assert choice["message"]["tool_calls"][0]["function"]["name"] == "compose_lyrics"
        assert ("lights" in offered(house), len(house.prompts)) == (False, 1)


def test_the_router_keeps_the_relevant_forced_and_called_tools(house):
    def names(question, *history, **body):
        house.will_say()
        bulky = {"type": "function", "function": {"name": "bulky", "description": "word " * 4950}}
        house.chat(
            messages=[*history, {"role": "user", "content": question}],
            tools=[bulky],
            max_tokens=1,
            sogni_tools=True,
            **body,
        )
        return offered(house)

    lights = names("Switch off the hall lights.")
    assert lights[0] == "bulky"
    assert "lights" in lights
    assert (lights[-1], "compose_lyrics" in lights) == ("find_tools", False)
    assert lights == names("Switch off the hall lights.")
    assert "compose_lyrics" in names("Write lyrics for a song.")
    assert "enhance_prompt" in names("Lights.", tool_choice=named("enhance_prompt"))
    made = {"role": "assistant", "tool_calls": [{"id": "1", "function": {"name": "compose_script"}}]}
    assert "compose_script" in names(
        "Lights.", *HELLO, made, {"role": "tool", "tool_call_id": "1", "content": "."}
    )


def test_the_choice_of_tools_holds_for_a_conversation_and_so_does_the_cache(house):
    bulky = function("bulky", description="word " * 4950)
    messages, choices, read = [], [], 0
    for question in ("Switch off the kitchen lights.", "and the hall?", "Thanks, that will do."):
        house.will_say("Done.")
        messages.append({"role": "user", "content": question})
        usage = house.chat(messages=messages, tools=[bulky], sogni_tools=True)["usage"]
        assert usage["prompt_tokens_details"]["cached_tokens"] >= read - 10  # the template's empty thought
        messages.append({"role": "assistant", "content": "Done."})
        choices.append(offered(house))
        read = usage["prompt_tokens"]
    assert choices[0] == choices[1] == choices[2]
    assert "compose_lyrics" not in choices[0]
