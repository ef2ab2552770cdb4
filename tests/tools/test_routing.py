"""Which tools a prompt lists, and how the model reaches the rest."""

import json

import pytest

from appliance.chat.conversation import ToolSpec
from appliance.tools.routing.cues import called_for
from appliance.tools.routing.relevance import Relevance
from tests.api.dialects.test_structured import named
from tests.support.random_weights import random_models
from tests.support.scripted import ScriptedServer
from tests.tools.conftest import call, offered

METERS = {f"meter_{number}": f"Report gauge number {number}." for number in range(36)}
JOBS = METERS | {
    "water_garden": "Start the sprinklers on the lawn.",
    "feed_cat": "Fill the bowl of the cat with food.",
    "open_garage": "Raise the garage door.",
    "brew_coffee": "Brew a cup of espresso or coffee.",
}


@pytest.fixture(scope="module")
def crowded(tmp_path_factory, endpoint):
    """About ten of its forty tools fit."""
    home, url = tmp_path_factory.mktemp("crowded"), f"http://127.0.0.1:{endpoint.server_port}"
    tables = (
        f'[http.{name}]\ndescription = "{about} {"Safe to repeat. " * (12 if "meter" in name else 20)}"\n'
        f'url = "{url}/{name}"\ndestructive = {json.dumps(name == "open_garage")}'
        for name, about in JOBS.items()
    )
    (home / "tools.toml").write_text("\n".join(tables))
    with ScriptedServer(home, random_models.hybrid()) as running:
        yield running


def said(*texts):
    return [{"role": ("user", "assistant")[at % 2], "content": text} for at, text in enumerate(texts)]


def listed(server, *texts, **body):
    server.will_say("Done.")
    server.chat(messages=said(*texts), **body)
    return offered(server)


def test_a_plain_chat_pays_nothing(qwen):
    for body in ({}, {"sogni_tools": "auto"}):
        assert listed(qwen, "Hello! Who wrote Emma?", "Austen.", "Tell me more about her.", **body) == []
    assert listed(qwen, "What is 17 * 23?") == []
    assert listed(qwen, "What is 17 * 23?", "391.", "Thanks.", sogni_tools="auto") == ["calculate"]
    key = qwen.services.keys.add("toolless", built_in_tools=False)
    qwen.will_say("Done.")
    qwen.post(key, messages=said("What is 17 * 23?"), sogni_tools="auto")
    assert offered(qwen) == []


def test_cues():
    expected = {
        "Wie spät ist es?": ["current_time"],
        "How many days until Easter?": ["calculate_date"],
        "What is 350°F in Celsius?": ["convert_units"],
        "Read this aloud.": ["speak"],
        "Write a Python script that says hello.": [],
        "Find my wifi note": [],
    }
    assert {text: called_for(text) for text in expected} == expected


def test_ranking_in_other_languages():
    tools = {
        "a": "Schaltet die Küchenlampe ein",
        "b": "查询城市的天气预报",
        "c": "Включает отопление",
        "playSong": "",
    }
    relevance = Relevance([ToolSpec(name, about, {}) for name, about in tools.items()])
    asked = "Mach die Lampen an", "明天天气怎么样", "включи отопления", 'playing "songs" NEAR( OR *'
    assert [next(iter(relevance.ranked(text))) for text in asked] == [*tools]
    assert relevance.ranked("?!") == {}


def test_the_list_follows_the_chat_and_changes_only_at_need(crowded):
    chat = ["Water the garden."]
    first = listed(crowded, *chat)
    assert ("water_garden" in first, "feed_cat" in first, first[-1]) == (True, False, "find_tools")
    chat += ["Done.", "Thanks, and why is that?"]
    assert listed(crowded, *chat) == first
    second = listed(crowded, *(chat := [*chat, "Done.", "Now feed the cat."]))
    assert {"water_garden", "feed_cat"} <= set(second)
    assert listed(crowded, *chat, "Done.", "Water the garden again.") == second
    assert "brew_coffee" in listed(
        crowded, "Water the garden.", tool_choice=named("brew_coffee"), max_tokens=1
    )


def test_the_owners_tools_come_before_the_built_in_ones(crowded):
    assert set(listed(crowded, "Hello.", sogni_tools=True)) - {*JOBS, "find_tools"} <= {
        "calculate",
        "current_time",
    }
    assert "compose_lyrics" in listed(crowded, "Write lyrics about rain.", sogni_tools=True)


def test_the_client_and_the_owner_are_told(crowded, caplog):
    crowded.will_say("Done.", "Done.")
    key = crowded.add_key("most")
    crowded.services.keys.change_tools("most", grant=[*JOBS][:30])
    for _ in range(2):
        response = crowded.post(key)
        (warning,) = response.json()["input_warnings"]
        assert (warning["param"], "search for the rest" in warning["message"]) == ("tools", True)
        assert "do not all fit" in response.headers["x-input-warnings"]
    assert caplog.text.count("30 tools do not all fit") == 1


def test_a_find_is_callable_in_that_turn_and_later_ones(crowded):
    chat = ["Ich bin müde."]
    crowded.will_say(call("find_tools", query="make espresso"), call("brew_coffee"), "Bitte.")
    search, brewing = crowded.chat(messages=said(*chat))["sogni_tool_results"]
    head = offered(crowded)
    assert (search["found"][0], brewing["ok"], "brew_coffee" in head) == ("brew_coffee", True, False)
    assert crowded.prompts[1].partition("</tools>")[0] == crowded.prompts[0].partition("</tools>")[0]
    assert "brew_coffee" in listed(crowded, *chat, "Bitte.", "Noch einen.")
    assert "brew_coffee" not in listed(crowded, "Hallo.", "Bitte.", "Noch einen.")

    # A client that sends the search back keeps the head of its prompt too.
    made = {"id": "1", "function": {"name": "find_tools", "arguments": '{"query": "make espresso"}'}}
    history = [
        {"role": "assistant", "tool_calls": [made]},
        {"role": "tool", "tool_call_id": "1", "content": search["message"]},
    ]
    crowded.will_say(call("brew_coffee"), "Bitte.")
    (again,) = crowded.chat(messages=[*said(*chat), *history, *said("Noch einen.")])["sogni_tool_results"]
    assert (again["tool"], again["ok"], offered(crowded)) == ("brew_coffee", True, head)


def test_a_find_still_needs_a_grant_and_leave(crowded):
    key, ask = crowded.add_key("meters"), said("Ich fahre los.")
    crowded.services.keys.change_tools("meters", grant=[*METERS])
    crowded.will_say(call("find_tools", query="garage"), "No.")
    assert crowded.post(key, messages=ask).json()["sogni_tool_results"][0]["found"] == []
    crowded.will_say(call("find_tools", query="garage"), call("open_garage"), "Open.")
    asking = crowded.chat(messages=ask)["tool_approval_request"]
    reply = crowded.chat(
        messages=ask, tool_approval={"tool_call_id": asking["tool_call_id"], "approve": True}
    )
    assert [(each["tool"], each["ok"]) for each in reply["sogni_tool_results"]] == [("open_garage", True)]


def test_responses_has_no_item_for_the_search(crowded):
    crowded.will_say(call("find_tools", query="espresso"), call("brew_coffee"), "Bitte.")
    tools = [{"type": "mcp", "server_label": name} for name in JOBS]
    output = crowded.http.post("/v1/responses", json={"input": "Kaffee!", "tools": tools}).json()["output"]
    assert [item.get("name", item["type"]) for item in output] == ["brew_coffee", "message"]
