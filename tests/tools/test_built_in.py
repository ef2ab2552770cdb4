import json

import pytest

from appliance.errors import ApplianceError
from appliance.tools.sources.config import load_tool_config
from tests.api.dialects.test_structured import named
from tests.tools.conftest import call

SETTINGS = '{"bpm": 90, "keyscale": "A minor", "timesig": 3, "duration_seconds": 45}'


@pytest.mark.parametrize(
    ("name", "arguments", "field"),
    [
        (
            "enhance_prompt",
            {"prompt": "a fox", "target_output": "image_prompt", "destination_model": "flux"},
            "prompt",
        ),
        ("compose_script", {"brief": "a fox", "script_type": "trailer"}, "script"),
        ("compose_lyrics", {"prompt": "a fox", "language": "de"}, "lyrics"),
        ("compose_instrumental", {"prompt": "a fox"}, "structure"),
    ],
)
def test_a_forced_composition_is_the_answer(qwen, name, arguments, field):
    qwen.will_say(call(name, **arguments), "The writing.", SETTINGS)
    reply = qwen.chat(tool_choice=named(name))
    (result,) = reply["sogni_tool_results"]
    assert reply["choices"][0]["message"]["content"] == result[field] == "The writing."
    assert "user\na fox" in qwen.prompts[1]
    assert result.get("bpm") == (90 if field in ("lyrics", "structure") else None)


def test_a_chosen_composition_goes_back_to_the_model(qwen):
    script = '{"title": "Fox", "scenes": [{"description": "It runs."}]}'
    qwen.will_say(
        call("compose_script", brief="a fox", scene_count=1, return_format="json"), script, "Here it is."
    )
    reply = qwen.chat(messages=[{"role": "user", "content": "Write a script."}], sogni_tools=True)
    assert reply["choices"][0]["message"]["content"] == "Here it is."
    assert json.loads(reply["sogni_tool_results"][0]["script"])["title"] == "Fox"
    assert script in qwen.prompts[2]


@pytest.mark.parametrize(
    ("made", "text"),
    [
        (call("ask_clarifying_question", question="Which room?"), "Which room?"),
        (call("finalize_response", outcome="success", summary="All done."), "All done."),
    ],
)
def test_control_tools_end_the_turn(qwen, made, text):
    qwen.will_say(made, "Never said.")
    question = [{"role": "user", "content": "Ask a clarifying question, or finalize the response."}]
    choice = qwen.chat(messages=question, sogni_tools="creative-agent")["choices"][0]
    assert (choice["message"]["content"], choice["finish_reason"], len(qwen.prompts)) == (text, "stop", 1)


def test_a_composition_on_the_real_model(server):
    request = [{"role": "user", "content": "Write a short song about rain."}]
    reply = server.chat(
        messages=request, tool_choice=named("compose_lyrics"), temperature=0, presence_penalty=2
    )
    (result,) = reply["sogni_tool_results"]
    assert reply["choices"][0]["message"]["content"] == result["lyrics"]
    assert 30 <= result["bpm"] <= 300


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[mcp.a]\ntimeout = 1", "line 1: mcp.a: needs either a command or a url"),
        ("[mcp.a]\ncommand = 'npx server'", "line 2: mcp.a.command: Expected `array`"),
        ("[http.a]\ndescription = ''\nurl = 'http://{host}/'", "may not be part of the url's host"),
        (
            "[http.a]\ndescription = ''\nurl = 'http://hub/{room}'",
            "{room} must be one of parameters.required",
        ),
        ("[http.a]\ndescription = ''\nurl = 'file:///a'", "must begin with http"),
        ("[http.a]\nmethod = 'get'", "line 2: http.a.method: 'get' is not one of GET"),
        ("[http.a]\nurl = 'http://hub'", "missing required field `description`"),
    ],
)
def test_a_mistake_in_tools_toml(home, text, message):
    home.tools.write_text(text)
    with pytest.raises(ApplianceError) as caught:
        load_tool_config(home)
    assert message in str(caught.value)
