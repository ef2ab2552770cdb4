"""/tokenize, /detokenize, /apply-template and the counts of a prompt."""

import pytest

from tests.api.llama_server.calls import answer, refusal
from tests.support.inputs import samples
from tests.support.server import HELLO

TEXT = "Größe 媽 🤗\n  <|im_end|>"
TOOL = {"type": "function", "function": {"name": "look_up"}}


@pytest.mark.parametrize("parse_special", [True, False])
def test_a_text_comes_back_from_its_tokens(server, parse_special):
    pieces = answer(server, "/tokenize", content=TEXT, with_pieces=True, parse_special=parse_special)[
        "tokens"
    ]
    spelled = [each["piece"] for each in pieces]
    assert (spelled[-1] == "<|im_end|>") == parse_special
    assert any(isinstance(piece, list) for piece in spelled)
    assert b"".join(bytes(p) if isinstance(p, list) else p.encode() for p in spelled).decode() == TEXT
    assert answer(server, "/detokenize", tokens=[each["id"] for each in pieces]) == {"content": TEXT}


def test_an_embedding_models_tokens_and_frame(senses):
    asked = {"model": "minilm", "content": "hello world"}
    assert answer(senses, "/tokenize", **asked)["tokens"] == [7592, 2088]
    assert answer(senses, "/tokenize", **asked, add_special=True)["tokens"] == [101, 7592, 2088, 102]
    assert senses.http.post("/tokenize", json={"model": "whisper"}).status_code == 404


def test_nothing_and_unknown_ids(server):
    assert answer(server, "/tokenize") == {"tokens": []}
    assert answer(server, "/detokenize") == {"content": ""}
    for token in (-1, 49152, 2**40):
        assert refusal(server, "/detokenize", tokens=[token])["param"] == "tokens"
        assert refusal(server, "/tokenize", content=["a", token])["param"] == "content"


def test_the_applied_template_is_the_prompt_of_that_chat(qwen):
    asked = {
        "messages": [{"role": "user", "content": "Is 1 < 2?"}],
        "tools": [TOOL],
        "reasoning_effort": "high",
    }
    qwen.will_say("Yes.")
    usage = qwen.chat(**asked)["usage"]
    assert [answer(qwen, "/apply-template", **asked)["prompt"]] == qwen.prompts
    assert answer(qwen, "/chat/completions/input_tokens", **asked)["input_tokens"] == usage["prompt_tokens"]


def test_a_template_need_not_open_a_reply(qwen):
    closed = answer(qwen, "/apply-template", messages=HELLO, add_generation_prompt=False)
    assert closed == {"prompt": "<|im_start|>user\nHello!<|im_end|>\n"}
    begun = [*HELLO, {"role": "assistant", "content": "Well"}]
    assert answer(qwen, "/apply-template", messages=begun, continue_final_message=True)["prompt"].endswith(
        "Well"
    )


def test_a_picture_becomes_the_marker(senses):
    parts = [{"type": "image_url", "image_url": {"url": samples.uri(samples.png())}}]
    applied = answer(senses, "/apply-template", model="seeing", messages=[{"role": "user", "content": parts}])
    assert "user\n<__media__><|im_end|>" in applied["prompt"]


def test_the_sdk_counts_a_responses_input(server):
    asked = {"model": "default", "input": "Hello!", "instructions": "Be brief."}
    used = server.sdk.responses.create(**asked, max_output_tokens=1).usage.input_tokens
    assert server.sdk.responses.input_tokens.count(**asked).input_tokens == used


@pytest.mark.parametrize("path", ["/v1/chat/completions", "/v1/responses", "/v1/messages"])
def test_each_dialect_takes_template_variables(qwen, path):
    qwen.will_say("", "")
    asked = {"messages": HELLO, "input": "Hello!", "max_tokens": 1, "max_output_tokens": 1}
    for thinks in (True, False):
        answer(qwen, path, **asked, chat_template_kwargs={"enable_thinking": thinks})
    assert [prompt.endswith("<think>\n") for prompt in qwen.prompts] == [True, False]
    assert "may not set" in refusal(qwen, path, **asked, chat_template_kwargs={"messages": []})["message"]


def test_a_tool_reference_names_its_tool(qwen):
    found = {"role": "user", "content": [{"type": "tool_reference", "name": "look_up"}]}
    assert "[The tool look_up is available]" in answer(qwen, "/apply-template", messages=[found])["prompt"]
