"""Models that always think, thinking that stays in the prompt, and budgets, in every dialect."""

import json

import pytest
import tomlkit

from tests.support import files
from tests.support.inputs import weather
from tests.support.random_weights import random_models
from tests.support.scripted import ScriptedServer
from tests.support.server import HELLO
from tests.support.tokens import tokenize_with_specials

FUNCTION = {"name": "weather", "parameters": weather.SCHEMA}
TOOLS = [{"type": "function", "function": FUNCTION}]
ANALYSIS = "<|channel|>analysis<|message|>"
NEXT = "<|end|><|start|>assistant"
HARMONY_CALL = '<|channel|>commentary to=functions.weather json<|message|>{"city": "Oslo"}'
CLOSING = "\n</think>\n\n"


@pytest.fixture(scope="module")
def thinkers(tmp_path_factory):
    home = tmp_path_factory.mktemp("thinkers")
    (home / "keeping.jinja").write_text(random_models.qwen_template(with_switch=True), "utf-8")
    path = str(random_models.hybrid())
    models = {
        "oss": {"path": path, "template": str(files.template_path("openai-gpt-oss-120b"))},
        "keeping": {"path": path, "template": "keeping.jinja"},
        "frugal": {
            "path": path,
            "template": "keeping.jinja",
            "thinking_budget": 2,
            "template_variables": {"preserve_thinking": False},
        },
    }
    (home / "models.toml").write_text(tomlkit.dumps({"models": models}))
    with ScriptedServer(home, "oss") as server:
        server.say(max_tokens=1)  # loads the vocabulary
        yield server


def post(server, path, **body):
    response = server.http.post(path, json=body)
    assert response.status_code == 200, response.text
    return response.json()


# Each takes a conversation one reply further. It returns the reasoning, and the history with what follows.
def chat(server, history, result, rename=None, **body):
    reply = post(server, "/v1/chat/completions", messages=history, tools=TOOLS, sogni_tools=False, **body)
    message = reply["choices"][0]["message"]
    thought = message.get("reasoning_content")
    if rename:
        message[rename] = message.pop("reasoning_content", None)
    results = [
        {"role": "tool", "tool_call_id": call["id"], "content": result}
        for call in message.get("tool_calls", [])
    ]
    return thought, [*history, message, *results]


def chat_as_vllm(server, history, result, **body):
    return chat(server, history, result, rename="reasoning", **body)


def responses(server, history, result, **body):
    output = post(server, "/v1/responses", input=history, tools=[FUNCTION], **body)["output"]
    results = [
        {"type": "function_call_output", "call_id": item["call_id"], "output": result}
        for item in output
        if item["type"] == "function_call"
    ]
    return output[0]["summary"][0]["text"], [*history, *output, *results]


def anthropic(server, history, result, **body):
    tools = [{"name": "weather", "input_schema": weather.SCHEMA}]
    blocks = post(server, "/v1/messages", messages=history, tools=tools, **body)["content"]
    results = [
        {"role": "user", "content": [{"type": "tool_result", "tool_use_id": block["id"], "content": result}]}
        for block in blocks
        if block["type"] == "tool_use"
    ]
    return blocks[0]["thinking"], [*history, {"role": "assistant", "content": blocks}, *results]


def ollama(server, history, result, **body):
    message = post(server, "/api/chat", messages=history, tools=TOOLS, stream=False, **body)["message"]
    results = [{"role": "tool", "content": result} for _ in message.get("tool_calls", [])]
    return message["thinking"], [*history, message, *results]


THINK = {
    chat: {"reasoning_effort": "low"},
    chat_as_vllm: {"reasoning": {"enabled": True}},
    responses: {"reasoning": {}},
    anthropic: {"thinking": {"type": "adaptive"}},
    ollama: {"think": True},
}


@pytest.mark.parametrize("dialect", THINK)
def test_a_model_that_always_thinks_shows_it_unasked_and_gets_it_back(thinkers, dialect):
    thinkers.will_say(
        f"{ANALYSIS}I should look.{NEXT}{HARMONY_CALL}", f"{ANALYSIS}Cold.{NEXT}<|channel|>final<|message|>3."
    )
    first, history = dialect(thinkers, HELLO, "3 degrees")
    assert (first, dialect(thinkers, history, "")[0]) == ("I should look.", "Cold.")
    assert f"{ANALYSIS}I should look.<|end|>" in thinkers.prompts[1]


@pytest.mark.parametrize("dialect", THINK)
def test_the_next_turns_prompt_begins_with_all_that_was_read_and_written(thinkers, dialect):
    replies = [f"I should look.{CLOSING}{weather.CALL}", f"Cold.{CLOSING}It is 3.", f"Polite.{CLOSING}Bye."]
    thinkers.will_say(*replies)
    options = {"model": "keeping"} | THINK[dialect]
    history = dialect(thinkers, dialect(thinkers, HELLO, "3 degrees", **options)[1], "", **options)[1]
    dialect(thinkers, [*history, *HELLO], "", **options)
    assert thinkers.prompts[1].startswith(thinkers.prompts[0] + replies[0])
    assert thinkers.prompts[2].startswith(thinkers.prompts[1] + replies[1])


@pytest.mark.parametrize(
    ("model", "variables", "kept"),
    [
        ("keeping", {"preserve_thinking": False}, False),
        ("frugal", {}, False),
        ("frugal", {"preserve_thinking": True}, True),
    ],
)
def test_a_requests_variables_win_over_the_owners_and_those_over_ours(thinkers, model, variables, kept):
    thinkers.will_say("Bye.")
    earlier = {"role": "assistant", "content": "Hi.", "reasoning_content": "MY PLAN"}
    thinkers.say(model=model, messages=[*HELLO, earlier, *HELLO], chat_template_kwargs=variables)
    assert ("MY PLAN" in thinkers.prompts[0]) == kept


def will_ramble(server, thoughts, closing, then, before=""):
    """The model thinks on where the closing must go. Only if that is forced in does it get to `then`."""
    start, closing, then = (
        tokenize_with_specials(server.vocabulary, text) for text in (before, closing, then)
    )
    server.will_say(
        [*start, *tokenize_with_specials(server.vocabulary, " so") * (thoughts + len(closing)), *then]
    )


@pytest.mark.parametrize(
    "fields",
    [
        {"reasoning_budget_tokens": 3},
        {"thinking_budget_tokens": 3, "reasoning_budget_tokens": -1},
        {"thinking_token_budget": 3, "logprobs": True},  # the engine then samples each forced token
        {"thinking_budget": 3, "reasoning": "on", "thinking": True},
        {"reasoning": {"max_tokens": 3}},
        {"thinking": {"type": "enabled", "budget_tokens": 3}},
        {"thinking_budget": 3, "model": "frugal"},
    ],
)
def test_each_name_for_a_budget_ends_the_thinking(thinkers, fields):
    will_ramble(thinkers, 3, CLOSING, "Hello.")
    message = thinkers.chat(**{"model": "keeping", "sogni_tools": False} | fields)["choices"][0]["message"]
    assert (message["reasoning_content"], message["content"]) == ("so so so", "Hello.")


@pytest.mark.parametrize(
    ("dialect", "fields"),
    [
        (responses, {"model": "keeping", "reasoning": {"max_tokens": 2}}),
        (anthropic, {"model": "keeping", "thinking": {"type": "enabled", "budget_tokens": 2}}),
        *((dialect, {"model": "frugal"} | fields) for dialect, fields in THINK.items()),
    ],
)
def test_after_its_budget_a_model_may_still_call(thinkers, dialect, fields):
    will_ramble(thinkers, 2, CLOSING, weather.CALL)
    thought, history = dialect(thinkers, HELLO, "3 degrees", **fields)
    assert (thought, "3 degrees" in json.dumps(history[-1])) == ("so so", True)


@pytest.mark.parametrize("budget", [0, 2])
def test_gpt_oss_is_stopped_too(thinkers, budget):
    will_ramble(thinkers, budget, NEXT, HARMONY_CALL, before=ANALYSIS)
    thought, history = chat(thinkers, HELLO, "3 degrees", thinking_budget=budget)
    assert (thought, history[-1]["content"]) == (" ".join(["so"] * budget) or None, "3 degrees")


def test_gpt_oss_is_made_to_answer_if_it_starts_thinking_again(thinkers):
    will_ramble(thinkers, 1, NEXT, "", before=ANALYSIS)
    first = thinkers.script[0]
    will_ramble(thinkers, 0, f"{NEXT}<|channel|>final<|message|>", "Hello.", before=ANALYSIS)
    thinkers.will_say(first + thinkers.script[0])
    assert thinkers.say(thinking_budget=1, sogni_tools=False) == "Hello."


def test_thinking_cannot_be_opened_again(thinkers):
    will_ramble(thinkers, 2, CLOSING, "<think>Again.")
    reply = thinkers.chat(model="frugal", reasoning_effort="low", sogni_tools=False)["choices"][0]
    assert (reply["message"]["reasoning_content"], reply["finish_reason"]) == ("so so", "stop")


def test_the_last_words_of_thinking_that_is_cut_short(thinkers):
    will_ramble(thinkers, 1, f" Time is up{CLOSING}", "Hello.")
    reply = thinkers.chat(model="keeping", thinking_budget=1, reasoning_budget_message=" Time is up")
    assert reply["choices"][0]["message"]["reasoning_content"] == "so Time is up"


def test_a_character_is_not_cut_and_thinking_within_its_budget_is_untouched(thinkers):
    will_ramble(thinkers, 0, CLOSING, "Hello.")
    smile = [thinkers.vocabulary.pieces.index(bytes([byte])) for byte in "🙂".encode()]
    thinkers.will_say(smile + thinkers.script[0], "Hm.</think>Hi.")
    messages = [thinkers.chat(model="keeping", thinking_budget=n)["choices"][0]["message"] for n in (1, 4)]
    assert [(m["reasoning_content"], m["content"]) for m in messages] == [("🙂", "Hello."), ("Hm.", "Hi.")]


@pytest.mark.parametrize("budget", [0, 7])
def test_on_the_real_engine_a_schema_is_followed_after_the_budget(senses, budget):
    schema = {"type": "object", "properties": {"warm": {"type": "boolean"}}, "required": ["warm"]}
    reply = senses.chat(
        model="seeing",
        reasoning_effort="low",
        thinking_budget=budget,
        response_format={"type": "json_schema", "json_schema": {"name": "x", "schema": schema}},
        sogni_tools=False,
        max_tokens=60,
        seed=1,
    )
    assert json.loads(reply["choices"][0]["message"]["content"]).keys() == {"warm"}
    assert budget <= reply["usage"]["completion_tokens_details"]["reasoning_tokens"] <= budget + 6
